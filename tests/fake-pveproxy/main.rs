//! A small stand-in for pveproxy, for the tests, the demo and the benchmark.
//!
//! It verifies tickets, CSRF tokens, permissions and the console protocol. Its guests are made up.
//! As in Proxmox VE 8, an error's message is only in the HTTP reason phrase.
//!
//! Usage: fake-pveproxy [ADDRESS]

mod api;
mod console;
mod credentials;

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use openssl::ssl::{SslAcceptor, SslFiletype, SslMethod, SslStream};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

/// Each request as `USER METHOD TARGET STATUS`, and each console's keep-alive.
const LOG: &str = "/var/log/pveproxy/access.log";

type Stream = SslStream<TcpStream>;

/// A request, decoded as loosely as Proxmox does it.
struct Request {
    method: String,
    target: String,
    /// By their names in lower case.
    headers: HashMap<String, String>,
    path: Vec<String>,
    parameters: Vec<(String, String)>,
}

/// The status, the message, and the message for each bad parameter.
struct Failure(u16, String, Value);

impl Failure {
    fn new(status: u16, message: impl Into<String>) -> Self {
        Self(status, message.into(), Value::Null)
    }
}

fn main() {
    assert!(std::env::var_os("PVEAUTH_SANDBOX").is_some(), "this writes to /etc/pve: not here");
    credentials::make_missing_keys();
    api::register_guests();
    fs::create_dir_all("/var/log/pveproxy").unwrap();
    OpenOptions::new().create(true).append(true).open(LOG).unwrap();

    let mut tls = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls()).unwrap();
    tls.set_certificate_chain_file(credentials::CERTIFICATE).unwrap();
    tls.set_private_key_file(credentials::CERTIFICATE_KEY, SslFiletype::PEM).unwrap();
    let tls = tls.build();
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1".into());
    for tcp in TcpListener::bind((address, 8006)).unwrap().incoming().flatten() {
        let tls = tls.clone();
        tcp.set_nodelay(true).unwrap();
        std::thread::spawn(move || tls.accept(tcp).map(serve).is_ok());
    }
}

fn serve(mut stream: Stream) -> io::Result<()> {
    let request = Request::read(&mut stream)?;
    let user = credentials::verify(&request);
    let name = user.as_ref().map_or("-".into(), |user| user.id.to_string());
    let logged =
        |status: u16| log(&format!("{name} {} {} {status}", request.method, request.target));
    let result = match user {
        Ok(user) if request.headers.contains_key("upgrade") => {
            match console::claim(&user, &request) {
                Ok(console) => {
                    logged(101);
                    return console.run(stream, &request);
                }
                Err(failure) => Err(failure),
            }
        }
        user => user.and_then(|user| api::answer(&user, &request)),
    };
    let (status, reason, body) = match result {
        Ok(data) => (200, "OK".into(), json!({ "data": data })),
        Err(Failure(status, reason, errors)) => {
            (status, reason, json!({ "data": null, "errors": errors }))
        }
    };
    logged(status);
    let body = body.to_string();
    let head = format!("HTTP/1.1 {status} {reason}\r\nContent-Length: {}\r\n\r\n", body.len());
    stream.write_all((head + &body).as_bytes())
}

fn log(line: &str) {
    let mut file = OpenOptions::new().append(true).open(LOG).unwrap();
    file.write_all(format!("{line}\n").as_bytes()).unwrap();
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl Request {
    fn read(stream: &mut Stream) -> io::Result<Self> {
        let (mut head, mut byte) = (Vec::new(), [0]);
        while !head.ends_with(b"\r\n\r\n") {
            stream.read_exact(&mut byte)?;
            head.extend(byte);
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut parsed = httparse::Request::new(&mut headers);
        parsed.parse(&head).unwrap();
        let header = |it: &httparse::Header<'_>| {
            (it.name.to_lowercase(), String::from_utf8_lossy(it.value).into_owned())
        };
        let headers: HashMap<_, _> = parsed.headers.iter().map(header).collect();
        let mut body = vec![0; headers.get("content-length").map_or(0, |it| it.parse().unwrap())];
        stream.read_exact(&mut body)?;

        let target = parsed.path.unwrap();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let form = format!("{}&{query}", String::from_utf8_lossy(&body)).replace('+', " ");
        let pairs = form.split(['&', ';']).filter_map(|pair| pair.split_once('='));
        let path = decoded(path.strip_prefix("/api2/json").unwrap());
        Ok(Self {
            method: parsed.method.unwrap().into(),
            target: target.into(),
            headers,
            path: path.split('/').filter(|it| !it.is_empty()).map(Into::into).collect(),
            parameters: pairs.map(|(name, value)| (decoded(name), decoded(value))).collect(),
        })
    }

    fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    fn segments(&self) -> Vec<&str> {
        self.path.iter().map(String::as_str).collect()
    }
}
