//! Files that a host drops on her page.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{
    Extension, Router,
    body::{Body, BodyDataStream},
    extract::{DefaultBodyLimit, FromRequest, Multipart, Request, State, multipart::Field},
    response::Response,
    routing::post,
};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use tokio::{sync::Mutex, time::timeout};

use super::{host, hosting::FILES, pages::Pages};
use crate::{
    api::{files::Arriving, portal::Refused},
    gateway::{
        page::{self, HOME},
        refusal::Refusal,
        trouble::Trouble,
    },
    model::EntityId,
    transport::socket::Peer,
};

const MAX_FILES: usize = 16;
/// Of `token` and of `call`, in bytes.
const MAX_TEXT: usize = 1024;
/// The most that the parser may take in without giving anything out.
const MAX_HELD: usize = 2 << 20;
/// A browser shows no answer until it has sent everything. So the rest of a host's form is read
/// after a refusal, for this long at most.
const LONGEST_REST: Duration = Duration::from_mins(10);

pub(super) fn routes() -> Router<Arc<Pages>> {
    Router::new().route(FILES, post(take).layer(DefaultBodyLimit::disable()))
}

/// A request's body, which the form's parser only borrows.
struct Inflow {
    body: Mutex<BodyDataStream>,
    held: AtomicUsize,
}

struct Form {
    parts: Multipart,
    inflow: Arc<Inflow>,
}

async fn take(
    site: State<Arc<Pages>>,
    Extension(peer): Extension<Peer>,
    request: Request,
) -> Result<Response, Trouble> {
    let (head, body) = request.into_parts();
    let presser = site.presser(&head)?;
    let inflow = Arc::new(Inflow {
        body: Mutex::new(body.into_data_stream()),
        held: 0.into(),
    });
    let parts = Multipart::from_request(Request::from_parts(head, inflow.lend()), &()).await;
    let mut form = Form {
        parts: parts.map_err(|_| Refusal::OtherSite)?,
        inflow: inflow.clone(),
    };
    let (cookie, host) = presser.showing(&form.text("token").await.unwrap_or_default())?;
    let Err(refused) = form.keep_files(&site, host, peer.address).await else {
        return Ok(page::go_to(HOME));
    };
    let mut rest = inflow.body.lock().await;
    let discard = async { while let Some(Ok(_)) = rest.next().await {} };
    let _ = timeout(LONGEST_REST, discard).await;
    host::refuse(&site, &cookie, refused).await
}

impl Inflow {
    fn lend(self: &Arc<Self>) -> Body {
        Body::from_stream(stream::unfold(self.clone(), async |inflow| {
            let next = inflow.body.lock().await.next().await?;
            let next = next.map_err(io::Error::other).and_then(|bytes| {
                let has_room = inflow.held.fetch_add(bytes.len(), SeqCst) <= MAX_HELD;
                (has_room.then_some(bytes)).ok_or_else(|| io::ErrorKind::InvalidData.into())
            });
            Some((next, inflow))
        }))
    }

    async fn chunk(&self, field: &mut Field<'_>) -> Result<Option<Bytes>, Refused> {
        self.held.store(0, SeqCst);
        field.chunk().await.map_err(|_| broken())
    }
}

impl Form {
    /// The files before one that is refused stay shared, and those after it are not read.
    async fn keep_files(
        mut self,
        site: &Pages,
        host: EntityId,
        source: SocketAddr,
    ) -> Result<(), Refused> {
        let call = self.text("call").await?;
        let offers = site.guard.offers.as_ref();
        let offers = offers.ok_or_else(|| bad("This server takes no files."))?;
        let dropping = (site.portal.begin_drop(host, call, source).await).map_err(plain)?;
        let (limit, mut count) = (site.largest_file(), 0);
        while let Some(field) = self.parts.next_field().await.map_err(|_| broken())? {
            // A form with no file chosen has one part, whose name is empty.
            if field.name() != Some("file") || field.file_name() == Some("") {
                break;
            }
            count += 1;
            if count > MAX_FILES {
                let why = format!("Only the first {MAX_FILES} files were taken.");
                return Err(bad(why));
            }
            let name = unescape(field.file_name().unwrap_or_default());
            let (id, host) = offers.place(&name);
            let file = Arriving {
                content: content(&self.inflow, field, limit).boxed(),
                name: name.clone(),
                id,
                host,
            };
            let kept = site.portal.keep_file(&dropping, file).await;
            kept.map_err(|it| about(&name, it))?;
        }
        (count > 0)
            .then_some(())
            .ok_or_else(|| bad("Choose a file first."))
    }

    async fn text(&mut self, name: &str) -> Result<String, Refused> {
        let field = self.parts.next_field().await.ok().flatten();
        let mut field = (field.filter(|it| it.name() == Some(name))).ok_or_else(broken)?;
        let mut text = Vec::new();
        while let Some(bytes) = self.inflow.chunk(&mut field).await? {
            text.extend_from_slice(&bytes);
            if text.len() > MAX_TEXT {
                return Err(broken());
            }
        }
        String::from_utf8(text).map_err(|_| broken())
    }
}

fn content<'a>(
    inflow: &'a Inflow,
    field: Field<'a>,
    limit: u64,
) -> impl stream::Stream<Item = Result<Bytes, Refused>> + Send + 'a {
    let chunks = stream::try_unfold(field, move |mut field| async move {
        Ok(inflow.chunk(&mut field).await?.map(|it| (it, field)))
    });
    let mut size = 0;
    chunks.and_then(move |bytes: Bytes| {
        size += bytes.len() as u64;
        std::future::ready((size <= limit).then_some(bytes).ok_or_else(|| {
            let why = format!(
                "It is too large: a file may have up to {}.",
                page::bytes(limit)
            );
            Refused::new(StatusCode::PAYLOAD_TOO_LARGE, why)
        }))
    })
}

/// A browser escapes these three in a file's name, and nothing else.
fn unescape(name: &str) -> String {
    (name.replace("%22", "\"").replace("%0D", "\r")).replace("%0A", "\n")
}

fn about(name: &str, refused: Refused) -> Refused {
    let name = String::from_iter(name.chars().take(80));
    let Refused { status, message } = plain(refused);
    Refused::new(status, format!("“{name}” was not shared. {message}"))
}

/// The manager words its own faults for its administrator.
fn plain(refused: Refused) -> Refused {
    match refused.status.is_server_error() {
        true => Refused::new(
            refused.status,
            "The server cannot take files now. Try again in a moment.",
        ),
        false => refused,
    }
}

fn bad(why: impl std::fmt::Display) -> Refused {
    Refused::new(StatusCode::BAD_REQUEST, why)
}

fn broken() -> Refused {
    bad("It did not arrive whole. Try again.")
}
