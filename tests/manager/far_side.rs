//! A service behind the gateway that holds every connection open, and notes when each is closed.

use std::{collections::HashMap, net::SocketAddr, sync::Arc, time::Instant};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

/// By the label that a connection gave in its first line: when it was closed, once it has been.
type Connections = Arc<Mutex<HashMap<String, Option<Instant>>>>;

pub struct FarSide {
    pub address: SocketAddr,
    connections: Connections,
}

impl FarSide {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let side = Self {
            address: listener.local_addr().unwrap(),
            connections: Connections::default(),
        };
        let connections = side.connections.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(hold(stream, connections.clone()));
            }
        });
        side
    }

    pub fn has_seen(&self, label: &str) -> bool {
        self.connections.lock().contains_key(label)
    }

    pub fn closed(&self, label: &str) -> Option<Instant> {
        *self.connections.lock().get(label)?
    }
}

/// The first line is `GET /MANNER?LABEL HTTP/1.1`, in a tunnel too.
async fn hold(stream: TcpStream, connections: Connections) -> Option<()> {
    let (reader, mut writer) = stream.into_split();
    let (mut reader, mut line) = (BufReader::new(reader), String::new());
    reader.read_line(&mut line).await.ok()?;
    let (manner, label) = line.split(' ').nth(1)?.split_once('?')?;
    let start: &[u8] = match manner {
        "/events" => b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n",
        "/flood" => b"HTTP/1.1 200 OK\r\ncontent-length: 1000000000000\r\n\r\n",
        "/socket" => {
            b"HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n\x81\x02hi"
        }
        _ => b"",
    };
    writer.write_all(start).await.ok()?;
    connections.lock().insert(label.to_owned(), None);
    let flood = async {
        while manner == "/flood" && writer.write_all(&[0; 1 << 16]).await.is_ok() {}
        std::future::pending().await
    };
    let mut rest = Vec::new();
    tokio::select! {
        _ = reader.read_to_end(&mut rest) => {}
        () = flood => {}
    }
    (connections.lock()).insert(label.to_owned(), Some(Instant::now()))?;
    None
}
