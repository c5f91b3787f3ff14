//! The bytes of dropped files, in the wallet. Each file has a [`Space`] from before its first piece
//! until after its last, so whatever a crash leaves can be found and deleted.

use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    manager::error::{Kind, Refusal},
    model::Address,
    wallet::{self, Record, Snapshot, Stored, Transaction},
};

/// SQLite reads a whole row to compare its key, so long pieces would slow every other record.
const PIECE: usize = 48 << 10;
/// The pieces of one read and of one write,
const PIECES: u64 = 8;
/// and their bytes.
pub const BATCH: usize = PIECE * PIECES as usize;
const MAX_BYTES_PER_USER: u64 = 300_000_000;
const MAX_BYTES: u64 = 2_000_000_000;

/// Under the offer's id. It expires if its upload stalls, never while it is offered, and at
/// [`RELEASED`] once it is to be deleted.
#[derive(Serialize, Deserialize)]
pub struct Space {
    pub user: Address,
    /// The manager that takes the upload, by the name of its heartbeat.
    pub manager: String,
    pub bytes: u64,
}

/// Under the offer's id and its number, in base 64. Pruning would drop them all in one long write.
#[derive(Serialize, Deserialize)]
struct Piece(String);

pub const RELEASED: Timestamp = Timestamp::UNIX_EPOCH;

impl Record for Space {
    const KIND: &'static str = "file-space";
}

impl Record for Piece {
    const KIND: &'static str = "file-piece";
}

/// One write of an upload, made ready outside the wallet's lock.
pub struct Batch {
    id: String,
    from: u64,
    pieces: Vec<Piece>,
    after: Space,
}

impl Batch {
    /// Only the last of a file may be neither empty nor [`BATCH`] long.
    pub fn new(id: &str, before: Space, bytes: &[u8]) -> Self {
        let pieces = bytes.chunks(PIECE).map(|it| Piece(STANDARD.encode(it)));
        Self {
            id: id.to_owned(),
            from: before.bytes,
            pieces: pieces.collect(),
            after: Space {
                bytes: before.bytes + bytes.len() as u64,
                ..before
            },
        }
    }

    /// The upload then has `until` for its next.
    pub fn write(self, wallet: &mut Transaction, until: Timestamp) -> Result<(), Refusal> {
        let (own, others): (Vec<_>, Vec<_>) =
            (wallet.list::<Space>("")?.into_iter()).partition(|it| it.key == self.id);
        if own.first().map_or(self.from > 0, is_released) {
            return Err(given_up());
        }
        check_room(&self.after, others.iter().map(|it| &it.value))?;
        for (number, piece) in (self.from / PIECE as u64..).zip(&self.pieces) {
            wallet.put(&key(&self.id, number), piece, None)?;
        }
        Ok(wallet.put(&self.id, &self.after, Some(until))?)
    }
}

/// The upload is whole, and stays until it is released.
pub fn keep(wallet: &mut Transaction, id: &str) -> Result<(), Refusal> {
    let space = wallet.get::<Space>(id)?.filter(|it| !is_released(it));
    Ok(wallet.put(id, &space.ok_or_else(given_up)?.value, None)?)
}

pub fn release(wallet: &mut Transaction, id: &str) -> Result<(), wallet::Error> {
    match wallet.get::<Space>(id)? {
        Some(space) => wallet.put(id, &space.value, Some(RELEASED)),
        None => Ok(()),
    }
}

/// Deletes the last pieces of a file that is not offered, and says whether any are left.
pub fn erase_some(wallet: &mut Transaction, id: &str) -> Result<bool, wallet::Error> {
    let Some(space) = wallet.get::<Space>(id)?.filter(|it| it.expires.is_some()) else {
        return Ok(false);
    };
    let count = space.value.bytes.div_ceil(PIECE as u64);
    let left = count.saturating_sub(4 * PIECES);
    for number in left..count {
        wallet.delete::<Piece>(&key(id, number))?;
    }
    let (bytes, space) = (left * PIECE as u64, space.value);
    match left {
        0 => drop(wallet.delete::<Space>(id)?),
        _ => wallet.put(id, &Space { bytes, ..space }, Some(RELEASED))?,
    }
    Ok(left > 0)
}

/// Some of the bytes at `from` and after: at least one, and none from `end` on.
pub fn read(wallet: &Snapshot, id: &str, from: u64, end: u64) -> Result<Vec<u8>, Refusal> {
    let (first, mut bytes) = (from / PIECE as u64, Vec::new());
    let gone = || Refusal::not_found("the file has been deleted");
    for number in first..end.div_ceil(PIECE as u64).min(first + PIECES) {
        let Piece(text) = wallet.get(&key(id, number))?.ok_or_else(gone)?.value;
        (STANDARD.decode_vec(text, &mut bytes)).map_err(Refusal::unavailable)?;
    }
    let start = first * PIECE as u64;
    bytes.truncate(usize::try_from(end.saturating_sub(start)).unwrap_or(usize::MAX));
    bytes.drain(..bytes.len().min((from - start) as usize));
    (!bytes.is_empty()).then_some(bytes).ok_or_else(gone)
}

fn key(id: &str, number: u64) -> String {
    format!("{id}/{number:06}")
}

fn is_released(space: &Stored<Space>) -> bool {
    space.expires == Some(RELEASED)
}

fn given_up() -> Refusal {
    Refusal::conflict("The file took too long to arrive. Try again.")
}

fn check_room<'a>(own: &Space, others: impl Iterator<Item = &'a Space>) -> Result<(), Refusal> {
    let (mut hers, mut all) = (own.bytes, own.bytes);
    for other in others {
        all = all.saturating_add(other.bytes);
        hers = hers.saturating_add(other.bytes * u64::from(other.user == own.user));
    }
    let why = if hers > MAX_BYTES_PER_USER {
        let most = MAX_BYTES_PER_USER / 1_000_000;
        format!("Your files may take up {most} MB in all. Remove one, and try again.")
    } else if all > MAX_BYTES {
        "The server has no room for more files now. Try again later, or tell your administrator."
            .to_owned()
    } else {
        return Ok(());
    };
    Err(Refusal::new(Kind::TooLarge, why))
}
