//! Two resources on one WebDAV server: every path that a request names is judged as its own is.

use std::{fs, net::TcpStream, process::Command};

use crate::{
    support::{Process, eventually, free_address, lab::Lab},
    visitor::gateway,
};

const RESOURCES: &str = "[[resource]]
name = 'files'
upstream = 'http://SERVER'
roles = { read = 'CompanyA.access', write = 'CompanyA.access' }
[[resource]]
name = 'board'
path = '/files/all/board'
upstream = 'http://SERVER/all/board'
roles = { read = 'CompanyA.admin', write = 'CompanyA.admin' }
[[share]]";

const NGINX: &str =
    "daemon off; master_process off; user root; pid nginx.pid; error_log stderr; events {}
http { access_log off; client_body_temp_path body;
  server { listen SERVER; root root; dav_methods PUT DELETE MKCOL COPY MOVE; } }";

#[test]
#[ignore = "needs nginx"]
fn staff_cannot_touch_the_board_s_files_by_a_destination_or_a_parent() {
    let (lab, server) = (Lab::up(), free_address());
    let (dir, site) = (lab.dir().join("dav"), gateway(&lab));
    let minutes = dir.join("root/all/board/minutes.txt");
    fs::create_dir_all(minutes.parent().unwrap()).unwrap();
    fs::write(&minutes, "secret").unwrap();
    fs::write(dir.join("root/mine.txt"), "mine").unwrap();
    fs::write(dir.join("nginx.conf"), NGINX.replace("SERVER", &server)).unwrap();
    let mut nginx = Command::new("nginx");
    nginx.args(["-c", "nginx.conf", "-p"]).arg(&dir);
    let _nginx = Process::start(nginx);
    eventually("nginx", || TcpStream::connect(&server).ok());
    lab.configure("a", "[[share]]", &RESOURCES.replace("SERVER", &server));
    let _call = lab.call("alice", "bob");
    for (method, path, destination, code) in [
        ("COPY", "mine.txt", "/files/copy.txt", 0),
        (
            "MOVE",
            "copy.txt",
            &format!("{site}/files/all/moved.txt"),
            0,
        ),
        ("COPY", "mine.txt", "/all/board/minutes.txt", 1),
        ("COPY", "mine.txt", "/files/all/board/minutes.txt", 1),
        ("COPY", "mine.txt", "/files/x/../all/%62oard/minutes.txt", 1),
        ("COPY", "mine.txt", "/files/all%2Fboard/minutes.txt", 1),
        (
            "COPY",
            "mine.txt",
            &format!("http://{server}/all/board/minutes.txt"),
            1,
        ),
        ("COPY", "mine.txt", "/files/all/", 1),
        ("COPY", "all/", "/files/loot/", 1),
        ("MOVE", "all/", "/files/loot/", 1),
        ("DELETE", "all/", "/files/none", 1),
    ] {
        let (url, header) = (
            format!("{site}/files/{path}"),
            format!("Destination: {destination}"),
        );
        let mut request = lab.scaca("bob", &["request", "-X", method, "-H", &header, &url]);
        request.assert().append_context("to", header).code(code);
    }
    assert_eq!(fs::read(dir.join("root/all/moved.txt")).unwrap(), b"mine");
    assert_eq!(fs::read(minutes).unwrap(), b"secret");
    assert!(!dir.join("root/loot").exists());
}
