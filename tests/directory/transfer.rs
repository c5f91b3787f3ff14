//! The gateway with the real manager behind it.

use std::{
    fs::{self, File},
    io::{self, Read},
    net::{SocketAddr, TcpStream},
    process::{Command, Stdio},
};

use predicates::str::contains;

use crate::{
    browser::application,
    office::{gateway, run},
    support::{self, Process, command, eventually, lab::Lab},
};

#[test]
fn a_download_is_cut_at_the_hang_up() {
    const LENGTH: u64 = 8 << 30;
    let lab = Lab::up();
    let film = File::create(lab.home("a").join("documents/film")).unwrap();
    film.set_len(LENGTH).unwrap();
    let call = lab.call("alice", "bob");
    let mut request = command(&lab.home("bob"), &["request", "-m", "90", "documents/film"]);
    let request = request.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut download = request.spawn().unwrap();
    let mut body = download.stdout.take().unwrap();
    body.read_exact(&mut [0; 1024]).unwrap();
    call.hang_up();
    let received = io::copy(&mut body, &mut io::sink()).unwrap();
    let ended = download.wait_with_output().unwrap();
    assert!(
        received < LENGTH / 2 && ended.status.code() == Some(2),
        "{ended:?}"
    );
    assert!(String::from_utf8_lossy(&ended.stderr).contains("cut off"));
}

#[test]
#[ignore = "needs nginx"]
fn nginx_serves_an_application_for_the_length_of_a_call() {
    let ((_runtime, upstream), mut lab) = (application(), Lab::up());
    let front = SocketAddr::from(([127, 0, 0, 1], support::free_port()));
    lab.configure(
        "a",
        "[gateway]",
        &format!("[gateway]\naliases = ['http://{front}']"),
    );
    let wiki = "[[resource]]\nname = 'wiki'\nroles = { read = 'CompanyA.access' }\n[[share]]";
    lab.configure("a", "[[share]]", wiki);
    lab.restart("a", "manager");
    let server = fs::read_to_string(support::project("deploy/nginx.conf"))
        .unwrap()
        .replace("127.0.0.1:8080;", &format!("{front};"))
        .replace("http://127.0.0.1:8901", &gateway(&lab, "a"))
        .replace("http://127.0.0.1:3000", &upstream);
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path {it};"));
    let whole = format!(
        "daemon off; master_process off; pid pid; error_log stderr; events {{}} http {{ access_log off; {}\n{server} }}",
        folders.concat()
    );
    fs::write(lab.dir().join("nginx.conf"), whole).unwrap();
    let mut nginx = Command::new("nginx");
    nginx.args(["-c", "nginx.conf", "-p"]).arg(lab.dir());
    let _nginx = Process::start(nginx);
    eventually("nginx", || TcpStream::connect(front).ok());

    let by_url = format!("request http://{front}/wiki/");
    run(&lab, "bob", &by_url).code(1);
    let call = lab.call("alice", "bob");
    run(&lab, "bob", "request wiki")
        .success()
        .stdout(contains("\"x-scaca-address\": \"bob@b.example\""));
    run(&lab, "bob", "request -d x wiki").code(1);
    call.hang_up();
    run(&lab, "bob", &by_url).code(1);
}
