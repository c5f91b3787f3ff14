//! A request's body, held back until it is known to be the one that was signed. An application
//! may act on the first byte that it gets, so it gets none before then.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use axum::body::{Body, BodyDataStream, HttpBody};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::{
    fs::File,
    io::{AsyncSeekExt, AsyncWriteExt, BufWriter},
};
use tokio_util::io::ReaderStream;

use super::{grant::SMALL, refusal::Refusal};
use crate::api::signature::BodyCheck;

pub(super) struct Upload {
    start: Vec<u8>,
    /// `None` once it has all been read and checked.
    rest: Option<BodyDataStream>,
    check: Option<BodyCheck>,
    /// How much has been read, and how much the sender has announced.
    length: Arc<AtomicU64>,
    announced: u64,
    limit: u64,
}

impl Upload {
    /// Reads a small body whole, and of a longer one only the start: anyone can sign a request, and
    /// only a permitted one may use the disk.
    pub async fn begin(body: Body, check: Option<BodyCheck>, limit: u64) -> Result<Self, Refusal> {
        let announced = body.size_hint().lower();
        if announced > limit {
            return Err(Refusal::TooLong(limit));
        }
        let mut upload = Self {
            start: Vec::new(),
            rest: Some(body.into_data_stream()),
            check,
            length: Arc::default(),
            announced,
            limit,
        };
        while upload.start.len() <= SMALL
            && let Some(piece) = upload.next().await?
        {
            upload.start.extend_from_slice(&piece);
        }
        Ok(upload)
    }

    /// Counts the bytes as they are read.
    pub fn meter(&self) -> Arc<AtomicU64> {
        self.length.clone()
    }

    /// Lowers the limit to that of the resource.
    pub fn limit_to(&mut self, limit: Option<u64>) -> Result<(), Refusal> {
        self.limit = limit.map_or(self.limit, |it| it.min(self.limit));
        match self.announced.max(self.length.load(SeqCst)) > self.limit {
            true => Err(Refusal::TooLong(self.limit)),
            false => Ok(()),
        }
    }

    /// The checked body and its length. A long one waits in a file without a name.
    pub async fn finish(self) -> Result<(Body, u64), Refusal> {
        if self.rest.is_none() {
            return Ok((self.start.into(), self.length.load(SeqCst)));
        }
        let fault = |cause: io::Error| Refusal::fault("hold an upload in a temporary file", cause);
        let (file, length) = (tempfile::tempfile().map_err(fault)?, self.meter());
        let mut file = Box::pin(self.write_to(file.into(), fault)).await?;
        file.rewind().await.map_err(fault)?;
        let pieces = ReaderStream::with_capacity(file, SMALL);
        Ok((Body::from_stream(pieces), length.load(SeqCst)))
    }

    /// What is written is known to be the signed body only if this succeeds.
    pub async fn write_to(
        mut self,
        file: File,
        fault: fn(io::Error) -> Refusal,
    ) -> Result<File, Refusal> {
        let mut file = BufWriter::with_capacity(SMALL, file);
        file.write_all(&self.start).await.map_err(fault)?;
        while let Some(piece) = self.next().await? {
            file.write_all(&piece).await.map_err(fault)?;
        }
        file.flush().await.map_err(fault)?;
        Ok(file.into_inner())
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        let Some(rest) = &mut self.rest else {
            return Ok(None);
        };
        let Some(piece) = rest.next().await else {
            self.check.take().map(BodyCheck::finish).transpose()?;
            self.rest = None;
            return Ok(None);
        };
        let piece = piece.map_err(|_| Refusal::BrokenBody)?;
        self.length.fetch_add(piece.len() as u64, SeqCst);
        if self.length.load(SeqCst) > self.limit {
            return Err(Refusal::TooLong(self.limit));
        }
        if let Some(check) = &mut self.check {
            check.update(&piece)?;
        }
        Ok(Some(piece))
    }
}
