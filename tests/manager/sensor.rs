//! A source of context that is pulled: it says whether `Alert` is on, or hangs up.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    sync::Arc,
};

use parking_lot::Mutex;

pub struct Sensor {
    /// For `scaca.toml`.
    pub settings: String,
    alert: Arc<Mutex<Option<bool>>>,
}

impl Sensor {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let sensor = Self {
            settings: format!(
                "[[context.source]]\nname = 'sensor'\nkeys = ['Alert']\ncache = '0s'\n\
                 timeout = '4s'\nurl = 'http://{}/{{name}}'\n",
                listener.local_addr().unwrap()
            ),
            alert: Arc::new(Mutex::new(Some(false))),
        };
        let alert = sensor.alert.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                lines.take_while(|it| !it.is_empty()).count();
                if let Some(is_on) = *alert.lock() {
                    let value = if is_on { "on" } else { "off" };
                    let head = "HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n";
                    let _ = write!(stream, "{head}{{\"Alert\": \"{value}\"}}");
                }
            }
        });
        sensor
    }

    pub fn says(&self, alert: Option<bool>) {
        *self.alert.lock() = alert;
    }
}
