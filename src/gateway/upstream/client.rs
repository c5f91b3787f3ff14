//! An HTTP/1.1 client that keeps its connections, and makes them by any [`Dial`]. A connection has
//! no task: whoever waits for an answer, or reads one, drives it.

use std::{
    collections::VecDeque,
    error::Error,
    future::poll_fn,
    pin::{Pin, pin},
    sync::{Arc, Weak},
    task::{Context, Poll, Waker},
    time::Duration,
};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http::{Request, Response, header::CONTENT_LENGTH};
use hyper::{
    body::{Frame, Incoming, SizeHint},
    client::conn::http1::{self, SendRequest},
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    task::coop::unconstrained,
    time::{Instant, sleep_until},
};

use crate::transport::dial::Dial;

/// Shorter than Node's and Apache's five seconds, so that no request meets a connection as it closes.
const KEEP_IDLE: Duration = Duration::from_secs(4);
/// A longer request may still wait in TLS's buffer after an early answer, so its connection is driven
/// to its close and not kept.
const MAX_REQUEST_KEPT: u64 = 8 << 10;

pub type Failure = Box<dyn Error + Send + Sync>;

pub struct Client {
    dial: Arc<dyn Dial>,
    idle: Arc<Mutex<Idle>>,
}

#[derive(Default)]
struct Idle {
    /// Each with its end, the oldest first.
    links: VecDeque<(Instant, Link)>,
    is_swept: bool,
}

struct Link {
    sender: SendRequest<Body>,
    /// Nothing once it has closed, or has been upgraded.
    connection: Option<BoxFuture<'static, hyper::Result<()>>>,
}

/// An answer's body. It gives its connection back when it is dropped.
struct Answer {
    body: Incoming,
    link: Option<Link>,
    idle: Weak<Mutex<Idle>>,
}

impl Client {
    pub fn new(dial: Arc<dyn Dial>) -> Self {
        let idle = Arc::default();
        Self { dial, idle }
    }

    /// `request` has a path for its URI, and a `Host`. It is sent at most once.
    pub async fn request(&self, mut request: Request<Body>) -> Result<Response<Body>, Failure> {
        let length = request.body().size_hint().upper();
        let stated = || {
            request
                .headers()
                .get(CONTENT_LENGTH)?
                .to_str()
                .ok()?
                .parse()
                .ok()
        };
        let may_keep = length
            .or_else(stated)
            .is_some_and(|it| it <= MAX_REQUEST_KEPT);
        loop {
            let kept = self.idle.lock().links.pop_back();
            let kept = kept.filter(|it| Instant::now() < it.0);
            let is_kept = kept.is_some();
            let mut link = match kept {
                Some((_, link)) => link,
                None => Box::pin(self.connect()).await?,
            };
            let mut answer = pin!(unconstrained(link.sender.try_send_request(request)));
            let answer = poll_fn(|context| {
                link.drive(context);
                // Only the connection can complete it, so it need wake nobody.
                answer.poll_unpin(&mut Context::from_waker(Waker::noop()))
            });
            match answer.await {
                Ok(answer) => return Ok(answer.map(|body| self.body(body, link, may_keep))),
                Err(mut error) => match error.take_message().filter(|_| is_kept) {
                    Some(unsent) => request = unsent,
                    None => return Err(error.into_error().into()),
                },
            }
        }
    }

    async fn connect(&self) -> Result<Link, Failure> {
        let stream = TokioIo::new(self.dial.dial().await?);
        // Only with queued writes does hyper not call a connection ready before all is sent.
        let (sender, connection) = http1::Builder::new().writev(true).handshake(stream).await?;
        let connection = Some(connection.with_upgrades().boxed());
        Ok(Link { sender, connection })
    }

    fn body(&self, body: Incoming, link: Link, may_keep: bool) -> Body {
        let idle = may_keep.then(|| Arc::downgrade(&self.idle));
        let (link, idle) = (Some(link), idle.unwrap_or_default());
        match (Answer { body, link, idle }) {
            answer if answer.is_end_stream() => Body::empty(),
            answer => Body::new(answer),
        }
    }
}

impl Link {
    /// A failure reaches the request or the answer's body.
    fn drive(&mut self, context: &mut Context<'_>) {
        (self.connection).take_if(|it| it.poll_unpin(context).is_ready());
    }

    /// Sends the rest of a request that the application has answered early, and closes.
    fn finish(self, runtime: &Handle) {
        drop(self.sender);
        if let Some(mut connection) = self.connection {
            runtime.spawn(poll_fn(move |context| {
                match connection.poll_unpin(context) {
                    // hyper sees that no request will follow only in the poll after its last write.
                    Poll::Pending => connection.poll_unpin(context),
                    closed => closed,
                }
            }));
        }
    }
}

impl HttpBody for Answer {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self { body, link, .. } = &mut *self;
        let waiting = Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop()));
        if waiting.is_ready() {
            return waiting;
        }
        if let Some(link) = link {
            link.drive(context);
        }
        Pin::new(body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        let (Some(mut link), Ok(runtime)) = (self.link.take(), Handle::try_current()) else {
            return;
        };
        // Its next request is not to wake this task.
        link.drive(&mut Context::from_waker(Waker::noop()));
        match self.idle.upgrade().filter(|_| link.sender.is_ready()) {
            Some(idle) => {
                let mut idle = idle.lock();
                idle.links.push_back((Instant::now() + KEEP_IDLE, link));
                if !std::mem::replace(&mut idle.is_swept, true) {
                    runtime.spawn(sweep(self.idle.clone()));
                }
            }
            None => link.finish(&runtime),
        }
    }
}

/// Closes each connection that has been idle for too long, until none is left.
async fn sweep(idle: Weak<Mutex<Idle>>) {
    let next = || {
        let (idle, now) = (idle.upgrade()?, Instant::now());
        let mut idle = idle.lock();
        idle.links.retain(|it| now < it.0);
        idle.is_swept = !idle.links.is_empty();
        Some(idle.links.front()?.0)
    };
    while let Some(end) = next() {
        sleep_until(end).await;
    }
}

#[cfg(test)]
mod tests {
    use std::io;

    use axum::body::to_bytes;
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

    use super::*;
    use crate::transport::dial::Duplex;

    /// The application's end of each connection that was made.
    #[derive(Default)]
    struct Application(Mutex<Vec<DuplexStream>>);

    impl Dial for Application {
        fn dial(&self) -> BoxFuture<'_, io::Result<Box<dyn Duplex>>> {
            let (near, far) = duplex(1024);
            self.0.lock().push(far);
            Box::pin(async { Ok(Box::new(near) as Box<dyn Duplex>) })
        }
    }

    /// Reads a request's head from the new connection, or else from the one that is kept.
    async fn accept(
        application: &Application,
        kept: Option<DuplexStream>,
    ) -> (DuplexStream, String) {
        tokio::task::yield_now().await;
        let new = application.0.lock().pop();
        assert_ne!(new.is_some(), kept.is_some());
        let (mut stream, mut head) = (new.or(kept).unwrap(), String::new());
        while !head.ends_with("\r\n\r\n") {
            head.push(stream.read_u8().await.unwrap().into());
        }
        (stream, head)
    }

    #[tokio::test]
    async fn each_request_gets_its_own_answer_and_only_a_clean_connection_is_used_again() {
        let application = Arc::new(Application::default());
        let client = Client::new(application.clone());
        let (mut random, mut kept) = (StdRng::seed_from_u64(1), None);
        for number in 0..300 {
            let text = format!("{number:04}").repeat([1, 5000][random.random_range(0..2)]);
            let (length, way) = (text.len(), random.random_range(0..6));
            let answer = match way {
                0 => format!("transfer-encoding: chunked\r\n\r\n{length:x}\r\n{text}\r\n0\r\n\r\n"),
                1 => format!("content-length: {}\r\n\r\n{text}", length + 1),
                _ => format!("content-length: {length}\r\n\r\n{text}"),
            };
            let is_abandoned = way == 2 && length > 4;
            let ask = async {
                let request = Request::get(format!("/{number}")).body(Body::empty());
                let body = client.request(request.unwrap()).await.unwrap().into_body();
                if !is_abandoned {
                    let body = to_bytes(body, usize::MAX).await.ok();
                    assert_eq!(body, (way != 1).then(|| text.clone().into()));
                }
            };
            let serve = async {
                let (mut stream, head) = accept(&application, kept.take()).await;
                assert!(head.starts_with(&format!("GET /{number} ")));
                let answer = format!("HTTP/1.1 200 OK\r\n{answer}");
                assert_eq!(
                    stream.write_all(answer.as_bytes()).await.is_err(),
                    is_abandoned
                );
                (way != 1 && !is_abandoned).then_some(stream)
            };
            kept = tokio::join!(ask, serve).1;
            if let Some(mut stream) = kept.take_if(|_| way == 3 || way == 4) {
                let unasked = b"HTTP/1.1 408 Request Timeout\r\ncontent-length: 0\r\n\r\n";
                stream
                    .write_all(&unasked[..unasked.len() * (way - 3)])
                    .await
                    .unwrap();
            }
            // A turn of the runtime, so that the next request has its whole budget.
            tokio::task::yield_now().await;
        }
    }

    #[tokio::test]
    async fn an_application_that_answers_early_still_gets_the_whole_request() {
        let application = Arc::new(Application::default());
        let client = Client::new(application.clone());
        let request = Request::put("/").body(vec![7; 100_000].into()).unwrap();
        let serve = async {
            let mut stream = accept(&application, None).await.0;
            stream
                .write_all(b"HTTP/1.1 204 No Content\r\n\r\n")
                .await
                .unwrap();
            stream
        };
        let (answer, mut stream) = tokio::join!(client.request(request), serve);
        assert_eq!(answer.unwrap().status(), 204);
        let mut body = Vec::new();
        let read = tokio::time::timeout(KEEP_IDLE * 5, stream.read_to_end(&mut body));
        read.await.unwrap().unwrap();
        assert_eq!(body, [7; 100_000]);
    }
}
