//! An HTTP/1.1 client that keeps its connections, and makes them by any [`Dial`].

use std::{
    io,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use axum::body::Body;
use futures_util::future::BoxFuture;
use http::Uri;
use hyper_util::{
    client::legacy::{
        self,
        connect::{Connected, Connection},
    },
    rt::{TokioExecutor, TokioIo, TokioTimer},
};

use crate::transport::dial::{Dial, Duplex};

/// Shorter than Node's and Apache's five seconds, so that no request meets a connection as it closes.
const KEEP_IDLE: Duration = Duration::from_secs(4);

pub type Client = legacy::Client<Connector, Body>;

#[derive(Clone)]
pub struct Connector(Arc<dyn Dial>);

pub fn new(dial: Arc<dyn Dial>) -> Client {
    legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(KEEP_IDLE)
        .build(Connector(dial))
}

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<Box<dyn Duplex>>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        let dial = self.0.clone();
        Box::pin(async move { dial.dial().await.map(TokioIo::new) })
    }
}

impl Connection for Box<dyn Duplex> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}
