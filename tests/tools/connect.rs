//! `scaca connect` on standard input and output, and what the tests of tunnels share.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    process::{Child, Stdio},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::Duration,
};

use bytes::BytesMut;
use predicates::str::contains;
use scaca::api::tunnel::{Codec, Frame};
use serde_json::Value;
use tokio_util::codec::{Decoder, Encoder};

use crate::programs::{program, run};
use crate::support::{self, PATIENCE, Process, eventually, free_address, lab::Lab, project};

pub const HUNG_UP: &str = "the call has ended";

/// Gives CompanyA a resource that Bob may write while he is on a call with Alice.
pub fn offer(lab: &Lab, name: &str, settings: &str) {
    let is_tunnel = settings.starts_with("tcp") || settings.starts_with("ssh");
    let read = if is_tunnel {
        ""
    } else {
        "read = 'CompanyA.access', "
    };
    let roles = format!("roles = {{ {read}write = 'CompanyA.access' }}");
    let resource = format!("[[resource]]\nname = '{name}'\n{settings}\n{roles}\n\n[[resource]]");
    lab.configure("a", "[[resource]]", &resource);
}

/// The URL of a path on CompanyA's gateway.
pub fn url(lab: &Lab, path: &str) -> String {
    lab.get("A_DOC").replace("documents/salary.txt", path)
}

/// Offers a TCP service that runs `serve` on each connection.
pub fn service(lab: &Lab, name: &str, serve: impl Fn(TcpStream) + Send + Sync + 'static) {
    let (listener, serve) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(serve));
    offer(
        lab,
        name,
        &format!("tcp = '{}'", listener.local_addr().unwrap()),
    );
    thread::spawn(move || {
        for stream in listener.incoming() {
            let serve = serve.clone();
            thread::spawn(move || serve(stream.unwrap()));
        }
    });
}

pub fn echo(stream: TcpStream) {
    let _ = io::copy(&mut &stream, &mut &stream);
}

/// Bob's `scaca connect` to an echo, once a line has come back.
fn talking(lab: &Lab, args: &[&str]) -> Process {
    let mut connect = lab.start("bob", &[&["connect"], args].concat());
    writeln!(connect.child.stdin.as_ref().unwrap(), "hello").unwrap();
    connect.wait_for("hello");
    connect
}

fn piped(lab: &Lab, name: &str) -> Child {
    let mut command = support::command(&lab.home("bob"), &["connect", name]);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command.spawn().unwrap()
}

fn ends_with(mut child: Child, code: i32, words: &str) {
    let status = eventually("connect to end", || child.try_wait().unwrap());
    let said = io::read_to_string(child.stderr.unwrap()).unwrap();
    assert!(
        status.code() == Some(code) && said.contains(words),
        "{status}: {said}"
    );
}

/// Writes for ever, and counts.
fn flood(mut into: impl Write, count: &AtomicUsize) {
    while into.write_all(&[0; 1 << 16]).is_ok() {
        count.fetch_add(1 << 16, SeqCst);
    }
}

/// Waits for a flood to come to a stand, which it must before it could fill a machine's memory.
fn stalls(count: &AtomicUsize) {
    eventually("the flood to stall", || {
        let before = count.load(SeqCst);
        assert!(before < 128 << 20, "{before} bytes are held somewhere");
        thread::sleep(Duration::from_millis(500));
        (before > 0 && before == count.load(SeqCst)).then_some(())
    });
}

#[test]
fn a_tunnel_works_in_the_call_dies_at_the_hang_up_and_is_refused_after_it() {
    let lab = Lab::up();
    service(&lab, "echo", echo);
    let (call, url) = (lab.call("bob", "alice"), url(&lab, "echo"));
    let bytes = Vec::from_iter((0..3_000_000_u32).map(|it| (it % 251) as u8));
    for target in [
        "echo",
        "echo@a.example",
        &url,
        &format!("service:tcp:{url}"),
    ] {
        let run = lab
            .scaca("bob", &["connect", target])
            .write_stdin(&*bytes)
            .unwrap();
        assert!(run.stdout == bytes && run.stderr.is_empty(), "{target}");
    }
    let (mut plain, mut json) = (talking(&lab, &["echo"]), talking(&lab, &["echo", "--json"]));
    call.hang_up();
    assert_eq!(
        (plain.wait().code(), json.wait().code()),
        (Some(1), Some(1))
    );
    plain.wait_for(HUNG_UP);
    let told: Value = serde_json::from_str(&json.wait_for("cause")).unwrap();
    assert_eq!(
        (&told["cause"], &told["denied"]),
        (&"hang-up".into(), &true.into())
    );
    for target in ["echo", &url] {
        let mut refused = lab.scaca("bob", &["connect", target]);
        refused
            .write_stdin("hello")
            .assert()
            .code(1)
            .stdout("")
            .stderr(contains("denied"));
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_tunnel_goes_over_the_gateways_tls() {
    let mut lab = Lab::up();
    let request = "req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=a \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    run(program("openssl")
        .args(request.split(' '))
        .current_dir(lab.home("a")));
    service(&lab, "echo", echo);
    lab.configure(
        "a",
        "[gateway]",
        "[gateway]\ntls = { certificate = 'cert.pem', key = 'key.pem' }",
    );
    lab.restart("a", "manager");
    let (call, certificate) = (lab.call("bob", "alice"), lab.home("a").join("cert.pem"));
    lab.scaca("bob", &["connect", "echo"])
        .assert()
        .code(2)
        .stderr(contains("certificate"));
    let trusting = ["connect", "echo", "--cacert", certificate.to_str().unwrap()];
    lab.scaca("bob", &trusting)
        .write_stdin("hello")
        .assert()
        .success()
        .stdout("hello");
    let mut connect = talking(&lab, &trusting[1..]);
    call.hang_up();
    assert_eq!(connect.wait().code(), Some(1));
    connect.wait_for(HUNG_UP);
}

#[test]
fn each_direction_ends_by_itself() {
    let (lab, (tell, heard)) = (Lab::up(), mpsc::channel());
    service(&lab, "count", |stream| {
        let count = io::copy(&mut &stream, &mut io::sink()).unwrap();
        write!(&stream, "{count}").unwrap();
    });
    service(&lab, "greet", move |stream| {
        write!(&stream, "hello").unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        tell.send(io::read_to_string(stream).unwrap()).unwrap();
    });
    let _call = lab.call("bob", "alice");
    let mut count = lab.scaca("bob", &["connect", "count"]);
    count.write_stdin("four").assert().success().stdout("4");

    let mut greet = piped(&lab, "greet");
    let (output, (send, greeting)) = (greet.stdout.take().unwrap(), mpsc::channel());
    thread::spawn(move || send.send(io::read_to_string(output).unwrap()));
    assert_eq!(greeting.recv_timeout(PATIENCE).unwrap(), "hello");
    write!(greet.stdin.take().unwrap(), "and goodbye").unwrap();
    assert_eq!(heard.recv_timeout(PATIENCE).unwrap(), "and goodbye");
    ends_with(greet, 0, "");
}

#[test]
fn a_side_that_does_not_read_stalls_the_other_and_is_still_told_of_the_cut() {
    let (lab, (keep, _kept)) = (Lab::up(), mpsc::channel());
    let (down, up) = (Arc::<AtomicUsize>::default(), Arc::<AtomicUsize>::default());
    let (sent, written) = (down.clone(), up.clone());
    service(&lab, "source", move |stream| flood(stream, &sent));
    service(&lab, "deaf", move |stream| keep.send(stream).unwrap());
    let call = lab.call("bob", "alice");
    let (mut reader, mut writer) = (piped(&lab, "source"), piped(&lab, "deaf"));
    let input = writer.stdin.take().unwrap();
    thread::spawn(move || flood(input, &written));
    stalls(&down);
    stalls(&up);
    let more = 2 * down.load(SeqCst) as u64;
    let mut output = reader.stdout.as_mut().unwrap().take(more);
    assert_eq!(io::copy(&mut output, &mut io::sink()).unwrap(), more);
    stalls(&down);
    call.hang_up();
    ends_with(reader, 1, HUNG_UP);
    ends_with(writer, 1, HUNG_UP);
}

#[test]
fn a_dead_service_and_a_dropped_tunnel_are_errors_that_say_so() {
    let mut lab = Lab::up();
    offer(&lab, "dead", &format!("tcp = '{}'", free_address()));
    service(&lab, "echo", echo);
    service(&lab, "crash", |stream| {
        BufReader::new(&stream)
            .read_line(&mut String::new())
            .unwrap();
        socket2::SockRef::from(&stream)
            .set_linger(Some(Duration::ZERO))
            .unwrap();
    });
    let _call = lab.call("bob", "alice");
    for (args, words) in [
        (
            ["connect", "dead"],
            "the service behind \"dead\" did not answer",
        ),
        (
            ["connect", "crash"],
            "the service behind the gateway dropped the connection",
        ),
        (["connect", "documents"], "scaca connect documents --listen"),
        (["connect", &url(&lab, "documents/")], "is a web resource"),
        (["request", "echo"], "scaca connect echo"),
        (["request", &url(&lab, "echo")], "scaca connect echo"),
        (["ssh", "echo"], "not an SSH resource"),
    ] {
        let mut run = lab.scaca("bob", &args);
        run.write_stdin("hello\n")
            .assert()
            .code(2)
            .stdout("")
            .stderr(contains(words));
    }
    let mut connect = talking(&lab, &["echo"]);
    lab.kill("a", "manager");
    assert_eq!(connect.wait().code(), Some(2));
    connect.wait_for(&format!("the tunnel to {} was dropped", url(&lab, "echo")));
}

#[test]
fn a_key_has_only_so_many_connections_and_none_that_is_idle() {
    let mut lab = Lab::up();
    service(&lab, "echo", echo);
    lab.configure("a", "[gateway]", "[gateway]\nmax_connections = 2");
    lab.restart("a", "manager");
    let call = lab.call("bob", "alice");
    let (first, _second) = (talking(&lab, &["echo"]), talking(&lab, &["echo"]));
    let third = || lab.scaca("bob", &["connect", "echo"]);
    third()
        .assert()
        .code(2)
        .stderr(contains("gateway.max_connections"));
    drop(first);
    eventually("room for another", || third().ok().ok());
    call.hang_up();

    lab.configure("a", "max_connections = 2", "idle_timeout = '1s'");
    lab.restart("a", "manager");
    let _call = lab.call("bob", "alice");
    ends_with(piped(&lab, "echo"), 2, "nothing was sent for too long");
}

#[test]
fn the_frames_are_those_of_the_fixtures() {
    let file = fs::read(project("fixtures/tunnel/frames.json")).unwrap();
    let cases: Vec<Value> = serde_json::from_slice(&file).unwrap();
    assert!(cases.len() > 5);
    for case in cases {
        let bytes = hex::decode(case["bytes"].as_str().unwrap()).unwrap();
        let read = Codec.decode_eof(&mut BytesMut::from(&bytes[..]));
        let frame = match case["frame"].as_str() {
            Some("data") => Frame::Data(case["text"].as_str().unwrap().to_owned().into()),
            Some("end") => Frame::End,
            Some("ping") => Frame::Ping,
            Some(_) => Frame::Cut(serde_json::from_value(case["ending"].clone()).unwrap()),
            None => {
                assert!(read.is_err(), "{case}");
                continue;
            }
        };
        assert_eq!(read.unwrap().as_ref(), Some(&frame), "{case}");
        let mut written = BytesMut::new();
        Codec.encode(frame, &mut written).unwrap();
        assert_eq!(written == bytes, case["only_read"].is_null(), "{case}");
    }
}
