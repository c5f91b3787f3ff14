//! Loopback ports for the servers that tests start.
//!
//! A port is never tried with a socket. A child that another thread is starting holds a copy of each
//! socket until it runs its program, so the port could still accept a connection, or refuse a bind.

use std::{
    collections::HashSet,
    fs::{self, File},
    ops::Range,
    path::Path,
};

use parking_lot::Mutex;

/// Below the kernel's own range, so that no outgoing connection takes one, and above the lab's.
const PORTS: Range<u16> = 21_000..31_000;
const BLOCK: u16 = 50;

/// The blocks of ports that this process has locked, so that other test processes keep off them.
struct Claimed {
    locks: Vec<File>,
    unused: Vec<u16>,
}

pub fn free_address() -> String {
    format!("127.0.0.1:{}", free_port())
}

pub fn free_port() -> u16 {
    static CLAIMED: Mutex<Claimed> = Mutex::new(Claimed {
        locks: Vec::new(),
        unused: Vec::new(),
    });
    let mut claimed = CLAIMED.lock();
    loop {
        if let Some(port) = claimed.unused.pop() {
            return port;
        }
        let (first, lock) = lock_a_block();
        let taken = ports_in_use();
        claimed.locks.push(lock);
        (claimed.unused).extend((first..first + BLOCK).filter(|it| !taken.contains(it)));
    }
}

fn lock_a_block() -> (u16, File) {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("ports");
    fs::create_dir_all(&dir).unwrap();
    let mut blocks = Vec::from_iter(PORTS.step_by(BLOCK.into()));
    // Another checkout has locks of its own.
    let start = rand::random_range(..blocks.len());
    blocks.rotate_left(start);
    let lock = |first: u16| {
        let file = File::create(dir.join(first.to_string())).unwrap();
        file.try_lock().ok().map(|()| (first, file))
    };
    let block = blocks.into_iter().find_map(lock);
    block.expect("the tests have used up their ports")
}

/// The second column of these tables is a socket's own address, in hexadecimal.
fn ports_in_use() -> HashSet<u16> {
    let read = |it| fs::read_to_string(format!("/proc/net/{it}")).unwrap_or_default();
    let port = |line: &str| {
        let (_, port) = line.split_whitespace().nth(1)?.split_once(':')?;
        u16::from_str_radix(port, 16).ok()
    };
    let tables = ["tcp", "tcp6", "udp", "udp6"].map(read).concat();
    tables.lines().filter_map(port).collect()
}
