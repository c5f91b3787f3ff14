//! baresip behind a real NAT: nftables in a network namespace, which forgets a flow after 30 s.
//!
//! The test's own namespace has the proxies, at 198.18.0.1 and 198.18.0.9.

use std::{fs, process::Command, time::Duration};

use scaca::sip::{Hop, Transport};
use tempfile::TempDir;

use crate::{
    phone::PASSWORD,
    rig::{Proxy, Rig},
    support::{Process, isolated, project},
    transports::{PLAIN, certify},
};

/// Each namespace lasts as long as its process.
struct Nat {
    inside: Process,
    _router: Process,
    dir: TempDir,
    /// The proxy's setting for a certificate that the phones trust.
    tls: String,
}

impl Nat {
    fn build() -> Self {
        let [router, inside] = [(); 2].map(|()| {
            let mut holder = Command::new("unshare");
            holder.args(["-n", "sh", "-c", "echo ready; exec sleep 600"]);
            let mut holder = Process::start(holder);
            holder.wait_for("ready");
            holder
        });
        let script = r#"
            router() { nsenter -t "$ROUTER" -n "$@"; }
            inside() { nsenter -t "$INSIDE" -n "$@"; }
            ip link add name public type veth peer name wan netns "$ROUTER"
            ip address add 198.18.0.1/24 dev public
            ip address add 198.18.0.9/24 dev public
            ip link set public up
            router ip link add name lan type veth peer name eth0 netns "$INSIDE"
            router ip address add 198.18.0.2/24 dev wan
            router ip address add 10.0.0.1/24 dev lan
            router ip link set wan up
            router ip link set lan up
            router nft 'add table ip nat
                add chain ip nat out { type nat hook postrouting priority 100; }
                add rule ip nat out oifname wan masquerade random
                add chain ip nat closed { type filter hook input priority 0; policy drop; }'
            router sysctl -q net.ipv4.ip_forward=1
            for flow in udp_timeout udp_timeout_stream tcp_timeout_established; do
                router sysctl -q "net.netfilter.nf_conntrack_$flow=30"
            done
            inside ip link set lo up
            inside ip address add 10.0.0.2/24 dev eth0
            inside ip link set eth0 up
            inside ip route add default via 10.0.0.1
        "#;
        let mut shell = assert_cmd::Command::new("sh");
        shell.env("ROUTER", router.child.id().to_string());
        shell.env("INSIDE", inside.child.id().to_string());
        shell.args(["-ec", script]).assert().success();
        let dir = TempDir::new().unwrap();
        Self {
            inside,
            _router: router,
            tls: certify(dir.path(), "a.example").replace("127.0.0.1:0", "0.0.0.0:5061"),
            dir,
        }
    }

    /// A phone that has registered by way of `server`, and answers every call.
    fn baresip(&self, user: &str, server: &str) -> Process {
        let dir = self.dir.path().join(user);
        fs::create_dir(&dir).unwrap();
        let config = format!(
            "net_interface eth0\ndns_server 127.0.0.1:53\nsip_cafile {}/a.example.pem\n\
             audio_source aubridge,mouth\naudio_player aubridge,ear\naudio_alert aubridge,bell\n\
             module_path /usr/lib/baresip/modules\nmodule g711.so\nmodule aubridge.so\n\
             module_tmp account.so\nmodule_app menu.so\n",
            self.dir.path().display()
        );
        let account = format!(
            "<sip:{user}@a.example>;auth_pass=\"{PASSWORD}\";outbound=\"sip:{server}\";answermode=auto\n"
        );
        fs::write(dir.join("config"), config).unwrap();
        fs::write(dir.join("accounts"), account).unwrap();
        let mut command = Command::new("nsenter");
        command.args(["-n", "-t", &self.inside.child.id().to_string()]);
        command.args(["baresip", "-4", "-t", "300", "-f"]).arg(dir);
        let mut phone = Process::start(command);
        phone.wait_for("200 OK");
        phone
    }
}

fn proxy(settings: &str, users: &[&str]) -> Proxy {
    let proxy = Proxy::start("a.example", &format!("{settings}\n{PLAIN}"));
    let home = scaca::home::Home::open(proxy.home.path()).unwrap();
    for user in users {
        scaca::proxy::set_password(&home, user, PASSWORD).unwrap();
    }
    proxy
}

/// A visitor of the proxy on this port calls the phone and hangs up.
fn call(rig: &mut Rig, port: u16, user: &str, phone: &mut Process) {
    let proxy = Hop::new(Transport::Udp, ([198, 18, 0, 1], port).into());
    let caller = rig.add_visitor("eve@c.example", proxy);
    let callee = format!("{user}@a.example");
    let status = rig.request(caller, "INVITE", |it| it.call(&callee));
    assert_eq!(status, 200, "{}", phone.log());
    phone.wait_for("Call established");
    assert_eq!(rig.request(caller, "BYE", |it| it.hang_up(0)), 200);
    phone.wait_for("session closed");
}

#[test]
#[ignore = "needs nftables, baresip, openssl and root, and takes over a minute"]
fn idle_phones_behind_a_nat_still_ring_by_each_transport_and_at_each_address() {
    isolated(|| {
        let (nat, mut rig) = (Nat::build(), Rig::new());
        let servers = [
            ("udp", "198.18.0.1:5060"),
            ("second", "198.18.0.9:5060"),
            ("tcp", "198.18.0.9:5060;transport=tcp"),
            ("tls", "198.18.0.1:5061;transport=tls"),
        ];
        let settings = format!("listen = '0.0.0.0:5060'\n{}", nat.tls);
        let _proxy = proxy(&settings, &servers.map(|it| it.0));
        let _idle = proxy("listen = '198.18.0.1:5070'\nkeep_alive_seconds = 0", &[]);
        let mut phones = servers.map(|(user, server)| (user, nat.baresip(user, server)));
        let _lost = nat.baresip("bob", "198.18.0.1:5070");
        std::thread::sleep(Duration::from_secs(40));
        for (user, phone) in &mut phones {
            call(&mut rig, 5060, user, phone);
        }

        // Without keep-alives the NAT has indeed forgotten the flow.
        let idle = Hop::new(Transport::Udp, "198.18.0.1:5070".parse().unwrap());
        let caller = rig.add_visitor("eve@c.example", idle);
        assert_eq!(
            rig.request(caller, "INVITE", |it| it.call("bob@a.example")),
            408
        );
    });
}

#[test]
#[ignore = "needs nftables, baresip, openssl, Kamailio and root"]
fn a_phone_behind_a_nat_and_an_edge_proxy_rings_by_its_path() {
    isolated(|| {
        let nat = Nat::build();
        let _proxy = proxy("listen = '198.18.0.1:5060'", &[]);
        let mut edge = Command::new("unshare");
        // Its workers must not outlive it.
        edge.args(["--pid", "--kill-child", "kamailio", "-DD", "-E", "-f"]);
        edge.arg(project("tests/proxy/edge.cfg"));
        edge.arg("-Y").arg(nat.dir.path());
        edge.arg("-w").arg(nat.dir.path());
        let mut edge = Process::start(edge);
        edge.wait_for("Listening on");
        let mut phone = nat.baresip("bob", "198.18.0.1:5080");
        call(&mut Rig::new(), 5060, "bob", &mut phone);
    });
}
