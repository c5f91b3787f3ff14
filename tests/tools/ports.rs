//! These tests take a server to be up once its port accepts a connection, so nothing else may.

use std::{
    collections::HashSet,
    net::{TcpStream, UdpSocket},
    process::Command,
    thread,
};

use crate::support::free_address;

#[test]
fn a_free_port_is_closed_and_can_be_bound_while_other_threads_start_programs() {
    let asker = thread::spawn(|| {
        let mut given = HashSet::new();
        for _ in 0..1000 {
            let address = free_address();
            assert!(TcpStream::connect(&address).is_err(), "{address} is open");
            UdpSocket::bind(&address).unwrap();
            assert!(given.insert(address));
        }
    });
    while !asker.is_finished() {
        Command::new("true").status().unwrap();
    }
    asker.join().unwrap();
}
