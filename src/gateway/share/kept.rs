//! Serves a dropped file from the wallet. It stands where a sharer's machine would, so a request
//! for it goes the way of any offer's.

use std::{convert::Infallible, io, ops::Range, sync::Arc};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{future::BoxFuture, stream};
use http::{Method, Request, request::Parts};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::time::sleep;

use super::way::HOLD_BACK;
use crate::{
    api::share::{Broker, Kept, Offer},
    gateway::{
        folder::file::{self, Facts},
        grant::SMALL,
        page,
        path::{self, NormalPath},
        range::Version,
        refusal::Refusal,
    },
    transport::dial::{Dial, Duplex},
};

#[derive(Clone)]
pub struct KeptFile {
    pub broker: Arc<dyn Broker>,
    pub offer: Arc<Offer>,
    pub kept: Kept,
}

impl Dial for KeptFile {
    fn dial(&self) -> BoxFuture<'_, io::Result<Box<dyn Duplex>>> {
        let ((near, far), file) = (tokio::io::duplex(SMALL), self.clone());
        tokio::spawn(async move {
            let file = &file;
            let service = service_fn(|request: Request<Incoming>| async move {
                let answer = file.answer(&request.into_parts().0).await;
                Ok::<_, Infallible>(answer.unwrap_or_else(IntoResponse::into_response))
            });
            let _ = (http1::Builder::new().serve_connection(TokioIo::new(far), service)).await;
        });
        Box::pin(async { Ok::<Box<dyn Duplex>, _>(Box::new(near)) })
    }
}

impl KeptFile {
    async fn answer(&self, request: &Parts) -> Result<Response, Refusal> {
        let (draft, size) = (&self.offer.draft, self.kept.size);
        let (prefix, name) = (draft.prefix(), draft.proposal.file.as_deref());
        let name = name.unwrap_or_default();
        let path = NormalPath::resolve(request.uri.path())?;
        match path.after(&NormalPath::resolve(&prefix)?).segments() {
            _ if ![Method::GET, Method::HEAD].contains(&request.method) => {
                return Err(Refusal::ReadOnly);
            }
            [] => return Ok(page::go_to(&format!("{prefix}{}", path::encode(name)))),
            [asked] if asked == name && !path.has_closing_slash() => {}
            _ => return Err(Refusal::NotFound),
        }
        let start = match size {
            0 => Bytes::new(),
            _ => (self.read(0..size.min(SMALL as u64)).await).map_err(|_| Refusal::Unavailable)?,
        };
        let seconds = self.offer.made.unwrap_or_default().as_second();
        let facts = Facts {
            version: Version::new(&self.kept.sha256, seconds),
            length: size,
            name,
            start,
        };
        let rest = |range| Ok(self.clone().body(range));
        file::answer(facts, request, rest).map_err(|it| Refusal::fault("serve a file", it))
    }

    fn body(self, range: Range<u64>) -> Body {
        let next = async |(file, left): (Self, Range<u64>)| {
            if left.is_empty() {
                return Ok::<_, io::Error>(None);
            }
            let bytes = file.read(left.clone()).await?;
            let left = left.start + bytes.len() as u64..left.end;
            Ok(Some((bytes, (file, left))))
        };
        Body::from_stream(stream::try_unfold((self, range), next))
    }

    async fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let read = self.broker.read(self.offer.draft.id.clone(), range).await;
        if read.is_err() {
            sleep(HOLD_BACK).await;
        }
        read.map_err(io::Error::other)
    }
}
