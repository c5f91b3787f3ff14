//! Learns an SSH server's host key at first use, and keeps it in the home.

use std::{
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use bytes::BufMut;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    sync::Mutex,
    time::timeout,
};

use crate::{
    api::ssh::HostKey,
    gateway::{refusal::Refusal, tcp::Tcp},
    home,
    model::Endpoint,
};

/// In the home: a file for each server.
const FOLDER: &str = "ssh-hosts";
/// How long one look at a server's key holds. OpenSSH penalises an address that often leaves
/// without logging in.
const FRESH: Duration = Duration::from_secs(5);
const TIMEOUT: Duration = Duration::from_secs(15);
/// Of all that a server may send up to its key.
const MAX_BYTES: u64 = 128 << 10;
const ALGORITHMS: &str = "ssh-ed25519,ecdsa-sha2-nistp256,ecdsa-sha2-nistp384,ecdsa-sha2-nistp521,rsa-sha2-512,rsa-sha2-256";

const KEXINIT: u8 = 20;
const KEX_ECDH_INIT: u8 = 30;
const KEX_ECDH_REPLY: u8 = 31;

pub(super) struct Pin {
    file: PathBuf,
    seen: Mutex<Option<(Instant, HostKey)>>,
}

impl Pin {
    pub fn new(home: &Path, server: &Endpoint) -> Self {
        let name = format!("{}_{}.pub", server.host(), server.port());
        Self {
            file: home.join(FOLDER).join(name),
            seen: Mutex::default(),
        }
    }

    /// The pinned key, if the server still shows it. `name` is the resource's.
    pub async fn check(&self, name: &str, server: &Tcp) -> Result<HostKey, Refusal> {
        let mut seen = self.seen.lock().await;
        let pinned = self.read()?;
        let shown = match &*seen {
            Some((at, key)) if at.elapsed() < FRESH && pinned.is_some() => key.clone(),
            _ => {
                let key = ask(name, server, pinned.as_ref()).await?;
                seen.insert((Instant::now(), key)).1.clone()
            }
        };
        match pinned {
            None => self.write(&shown).map(|()| shown),
            Some(pinned) if pinned == shown => Ok(pinned),
            Some(_) => {
                tracing::error!(
                    "{} now shows the host key {shown}; if that is right, delete {} or set host_key for the resource {name:?}",
                    server.address,
                    self.file.display(),
                );
                Err(Refusal::HostKey(name.to_owned()))
            }
        }
    }

    fn read(&self) -> Result<Option<HostKey>, Refusal> {
        let text = home::read_text(&self.file).map_err(|it| self.fault(it))?;
        text.map(|it| it.parse().map_err(|it| self.fault(it)))
            .transpose()
    }

    fn write(&self, key: &HostKey) -> Result<(), Refusal> {
        home::make_dir(&self.file.with_file_name("")).map_err(|it| self.fault(it))?;
        let line = format!("{key}\n");
        match home::create_private(&self.file, line.as_bytes()) {
            Ok(()) => tracing::info!("pinned the host key {key} in {}", self.file.display()),
            // Another resource on the same server was first.
            Err(_) if self.read()?.as_ref() == Some(key) => {}
            Err(error) => return Err(self.fault(error)),
        }
        Ok(())
    }

    fn fault(&self, cause: impl std::fmt::Display) -> Refusal {
        Refusal::fault(
            &format!("keep a host key in {}", self.file.display()),
            cause,
        )
    }
}

/// A server that has gained a key of another type must still be asked for the one that is pinned.
async fn ask(name: &str, server: &Tcp, pinned: Option<&HostKey>) -> Result<HostKey, Refusal> {
    let algorithms = match pinned.map(HostKey::kind) {
        None => ALGORITHMS.to_owned(),
        Some("ssh-rsa") => format!("rsa-sha2-512,rsa-sha2-256,{ALGORITHMS}"),
        Some(kind) => format!("{kind},{ALGORITHMS}"),
    };
    let key = timeout(TIMEOUT, exchange(server.connect(name).await?, &algorithms)).await;
    key.unwrap_or_else(|late| Err(late.into()))
        .map_err(|cause| {
            let why =
                format!("it showed no SSH host key ({cause}); check the port, or set host_key");
            Refusal::unreachable(name, &server.address, why)
        })
}

/// The key exchange of RFC 8731 up to the server's key, as `ssh-keyscan` does it. That the server
/// holds the key is checked by each requester's own OpenSSH.
async fn exchange(mut stream: TcpStream, algorithms: &str) -> io::Result<HostKey> {
    const CIPHERS: &str = "chacha20-poly1305@openssh.com,aes256-gcm@openssh.com,aes128-gcm@openssh.com,aes256-ctr,aes128-ctr";
    const MACS: &str =
        "hmac-sha2-256-etm@openssh.com,hmac-sha2-512-etm@openssh.com,hmac-sha2-256,hmac-sha2-512";
    const EXCHANGES: &str = "curve25519-sha256,curve25519-sha256@libssh.org";
    let mut offer = [&[KEXINIT][..], &rand::random::<[u8; 16]>()].concat();
    for list in [
        EXCHANGES, algorithms, CIPHERS, CIPHERS, MACS, MACS, "none", "none", "", "",
    ] {
        offer.extend(string(list.as_bytes()));
    }
    offer.extend([0; 5]);
    let share = [vec![KEX_ECDH_INIT], string(&rand::random::<[u8; 32]>())].concat();

    let (reader, mut writer) = stream.split();
    let (mut reader, mut line) = (BufReader::new(reader.take(MAX_BYTES)), Vec::new());
    writer.write_all(b"SSH-2.0-scaca\r\n").await?;
    while !line.starts_with(b"SSH-") {
        line.clear();
        if reader.read_until(b'\n', &mut line).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    writer
        .write_all(&[packet(&offer), packet(&share)].concat())
        .await?;
    loop {
        let (length, mut packet) = (reader.read_u32().await?, Vec::new());
        (&mut reader)
            .take(length.into())
            .read_to_end(&mut packet)
            .await?;
        if let [_padding, KEX_ECDH_REPLY, a, b, c, d, rest @ ..] = &packet[..] {
            let blob = rest.get(..u32::from_be_bytes([*a, *b, *c, *d]) as usize);
            return (blob.and_then(HostKey::from_blob)).ok_or(io::ErrorKind::InvalidData.into());
        }
    }
}

fn string(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// RFC 4253 section 6: at least four bytes of padding, up to a multiple of eight in all.
fn packet(payload: &[u8]) -> Vec<u8> {
    let padding = (payload.len() + 9).next_multiple_of(8) - payload.len() - 5;
    let mut body = [&[padding as u8], payload].concat();
    body.put_bytes(0, padding);
    string(&body)
}
