//! The gateway's end of a sharer's connection.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use bytes::Bytes;
use h2::client::SendRequest;
use http::Request;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::{Semaphore, SetOnce},
    time::timeout,
};
use tokio_util::{
    io::{InspectReader, InspectWriter},
    task::AbortOnDropHandle,
};

use super::stream::{self, MAX_STREAMS, STREAM_WINDOW, Stream, WINDOW};
use crate::{
    api::{
        decision::{Cause, Nonce},
        share::{Notice, Offered},
    },
    gateway::grant::Grant,
    transport::{
        Stop,
        dial::{CONNECT_TIMEOUT, Duplex},
    },
};

/// The path of the first stream, which carries the notices, and of every other.
pub const CONTROL: &str = "/control";
const CONNECTION: &str = "/connection";
/// How long a sharer has to take the last notice.
const LAST_WORD: Duration = Duration::from_secs(1);

pub struct Link {
    pub ended: Stop,
    requests: SetOnce<SendRequest<Bytes>>,
    places: Arc<Semaphore>,
    /// The nonces of other gateways' requests, which no one else could be shown.
    spent: Mutex<HashMap<String, Timestamp>>,
}

impl Link {
    pub fn new() -> Self {
        Self {
            ended: Stop::new(),
            requests: SetOnce::new(),
            places: Arc::new(Semaphore::new(MAX_STREAMS as usize)),
            spent: Mutex::default(),
        }
    }

    /// A connection to what the sharer offers.
    pub async fn open(&self) -> io::Result<Stream> {
        let busy = || format!("the offer has {MAX_STREAMS} connections open, which is its limit");
        let place = timeout(CONNECT_TIMEOUT, self.places.clone().acquire_owned()).await;
        let place = place.map_err(|_| io::Error::new(io::ErrorKind::ConnectionRefused, busy()))?;
        let place = place.map_err(|_| io::Error::other("the offer has ended"))?;
        let open = async { open(self.requests.wait().await, CONNECTION).await };
        let mut stream = timeout(CONNECT_TIMEOUT, open).await??;
        stream.place = Some(place);
        Ok(stream)
    }

    /// Says whether the nonce was fresh.
    pub fn spend(&self, nonce: Nonce) -> bool {
        let (now, mut spent) = (Timestamp::now(), self.spent.lock());
        if spent.len() == spent.capacity() {
            spent.retain(|_, expires| now < *expires);
        }
        now < nonce.expires && spent.insert(nonce.value, nonce.expires).is_none()
    }

    /// Holds the connection until the offer ends. The sharer is told why once it is withdrawn.
    pub async fn carry(
        &self,
        (grant, stop): (Grant, Stop),
        sharer: impl Duplex,
        offered: Offered,
        withdraw: impl Future<Output = ()>,
    ) {
        let (sent, received) = (grant.clone(), grant.clone());
        let sharer = InspectWriter::new(sharer, move |it: &[u8]| sent.count_sent(it.len()));
        let sharer = InspectReader::new(sharer, move |it: &[u8]| received.count_received(it.len()));
        let (mut control, mut driver) = (None, None);
        let lasts = async {
            let begun = timeout(CONNECT_TIMEOUT, self.begin(sharer, &mut driver)).await;
            let control = control.insert(begun??);
            tell(control, Notice::Offered(offered)).await?;
            // The sharer withdraws it by ending her side.
            control.read(&mut [0]).await
        };
        let cause = tokio::select! {
            cause = grant.ended() => cause,
            () = stop.cancelled() => Cause::Stopping,
            result = lasts => result.map_or(Cause::Dropped, |_| Cause::Unshared),
        };
        let cause = grant.cut(cause);
        self.places.close();
        self.ended.cancel();
        withdraw.await;
        if let (Some(control), Some(driver)) = (&mut control, driver) {
            let farewell = async {
                if tell(control, Notice::Ended(cause.into())).await.is_ok() {
                    let _ = driver.await;
                }
            };
            let _ = timeout(LAST_WORD, farewell).await;
        }
    }

    async fn begin(
        &self,
        sharer: impl Duplex,
        driver: &mut Option<AbortOnDropHandle<()>>,
    ) -> io::Result<Stream> {
        let handshake = h2::client::Builder::new()
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(WINDOW)
            .enable_push(false)
            .handshake(sharer);
        let (requests, mut connection) = handshake.await.map_err(io::Error::other)?;
        let silence = stream::silence(connection.ping_pong());
        *driver = Some(AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::select! {
                _ = connection => {}
                () = silence => {}
            }
        })));
        let control = open(&requests, CONTROL).await?;
        let _ = self.requests.set(requests);
        Ok(control)
    }
}

async fn open(requests: &SendRequest<Bytes>, path: &str) -> io::Result<Stream> {
    let request = Request::post(format!("http://sharer{path}")).body(());
    let mut requests = requests.clone().ready().await.map_err(io::Error::other)?;
    let sent = requests.send_request(request.map_err(io::Error::other)?, false);
    let (answer, send) = sent.map_err(io::Error::other)?;
    let answer = answer.await.map_err(io::Error::other)?;
    if !answer.status().is_success() {
        let why = "the server on the sharer's machine refused the connection";
        return Err(io::Error::new(io::ErrorKind::ConnectionRefused, why));
    }
    Ok(Stream::new(send, answer.into_body()))
}

async fn tell(control: &mut Stream, notice: Notice) -> io::Result<()> {
    let line = serde_json::to_string(&notice)? + "\n";
    control.write_all(line.as_bytes()).await
}
