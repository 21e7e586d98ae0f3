//! An OpenID provider that says whatever a test wants. Left alone, it has `sso` approve at once.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use data_encoding::{BASE64, BASE64URL_NOPAD};
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::sha::sha256;
use openssl::sign::Signer;
use serde_json::{Value, json};

use crate::Node;

pub const ISSUER: &str = "http://127.0.0.1:8400";
pub const CLIENT_KEY: &str = "the key: 100%+";
pub const USER_CODE: &str = "BCDF-GHJK";
pub const DEVICE_CODE: &str = "device-code-0123456789abcdefghijklmn";
pub const ACCESS_TOKEN: &str = "access-token-0123456789abcdefghijklmn";

static KEYS: LazyLock<[Rsa<Private>; 2]> =
    LazyLock::new(|| [(); 2].map(|()| Rsa::generate(2048).unwrap()));

#[derive(Clone, Copy)]
pub enum Signature {
    ByItsKey,
    ByAnotherKey,
    HmacWith(&'static str),
    HmacWithItsPublicKey,
    Missing,
}

/// Writes the whole of a reply.
pub type RawReply = fn(&mut TcpStream) -> io::Result<()>;

/// [`CLIENT_KEY`] as a form carries it.
const ENCODED_KEY: &str = "the+key%3A+100%25%2B";

/// What the provider does with one request.
#[derive(Clone)]
pub enum Reply {
    Usual,
    /// The request takes effect as usual, and the connection breaks before the reply.
    Lost,
    /// The status, further header lines, and the body.
    Http(u16, String, String),
    Raw(RawReply),
}

impl Reply {
    /// A status with a JSON body.
    pub fn json(status: u16, body: &Value) -> Self {
        Self::Http(status, "Content-Type: application/json\r\n".into(), body.to_string())
    }

    /// An OAuth error.
    pub fn error(status: u16, code: &str, description: &str) -> Self {
        Self::json(status, &json!({ "error": code, "error_description": description }))
    }

    /// A status alone.
    pub fn empty(status: u16) -> Self {
        Self::Http(status, String::new(), String::new())
    }

    /// A status with a `Retry-After` header.
    pub fn retry_after(status: u16, seconds: u32) -> Self {
        Self::Http(status, format!("Retry-After: {seconds}\r\n"), String::new())
    }
}

/// A request that the provider got.
#[derive(Clone)]
pub struct Request {
    /// Head and body.
    text: String,
    /// When it came.
    pub time: Instant,
}

impl Request {
    /// The path, such as `/token`.
    pub fn path(&self) -> &str {
        self.text.split(' ').nth(1).unwrap_or_default()
    }

    /// A field of the form, still encoded.
    pub fn field(&self, name: &str) -> Option<String> {
        let mut fields = self.text.split_once("\r\n\r\n")?.1.split('&');
        fields.find_map(|field| field.strip_prefix(name)?.strip_prefix('=')).map(str::to_owned)
    }

    /// Whether it has an `Authorization: Basic` header.
    pub fn has_basic_header(&self) -> bool {
        self.text.contains("\r\nauthorization: Basic ")
    }

    /// Whether it has the realm's right secret, in the header or in the form.
    pub fn has_the_secret(&self) -> bool {
        self.text.contains(&BASE64.encode(format!("pve:{ENCODED_KEY}").as_bytes()))
            || self.field("client_secret").as_deref() == Some(ENCODED_KEY)
    }
}

pub struct Replies {
    pub metadata: Value,
    pub invitation: Value,
    /// Those of the ID token.
    pub header: Value,
    pub claims: Value,
    pub signature: Signature,
    pub userinfo: Value,
    pub userinfo_signature: Option<Signature>,
    /// Each is given once, to the next request for its path.
    script: VecDeque<(&'static str, Reply)>,
    /// Sees each request to the device and token endpoints, and may refuse it.
    pub rule: fn(&Request) -> Option<Reply>,
    /// Whether it takes any `code_verifier`, or none, whatever the challenge was.
    pub ignores_pkce: bool,
    /// That of the latest code, until tokens are given for it.
    open_request: Option<Request>,
    /// For one path.
    pub raw: Option<(&'static str, RawReply)>,
    heard: Vec<Request>,
}

impl Default for Replies {
    fn default() -> Self {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let at = |path: &str| format!("{ISSUER}{path}");
        Self {
            metadata: json!({
                "issuer": ISSUER, "authorization_endpoint": at("/auth"), "jwks_uri": at("/keys"),
                "device_authorization_endpoint": at("/device"), "token_endpoint": at("/token"),
                "userinfo_endpoint": at("/userinfo"), "response_types_supported": ["code"],
                "subject_types_supported": ["public"], "id_token_signing_alg_values_supported": ["RS256"],
            }),
            invitation: json!({
                "device_code": DEVICE_CODE, "user_code": USER_CODE, "verification_uri": at("/approve"),
                "expires_in": 600, "interval": 1,
            }),
            header: json!({ "alg": "RS256", "kid": "1" }),
            claims: json!({ "iss": ISSUER, "aud": "pve", "sub": "sso", "iat": now, "exp": now + 3600 }),
            signature: Signature::ByItsKey,
            userinfo: json!({ "sub": "sso" }),
            userinfo_signature: None,
            script: VecDeque::new(),
            rule: |_| None,
            ignores_pkce: false,
            open_request: None,
            raw: None,
            heard: Vec::new(),
        }
    }
}

#[derive(Clone)]
pub struct MockProvider(Arc<Mutex<Replies>>);

impl MockProvider {
    /// Makes it the provider of the sample site's realm `idp`, and turns on `device_login`.
    pub fn start(node: &Node) -> Self {
        let section = format!("{ISSUER}\n\tclient-key {CLIENT_KEY}");
        node.edit("domains.cfg", "https://idp.example.com", &section);
        node.settings("[realm.idp]\ndevice_login = true\n");
        LazyLock::force(&KEYS);
        let listener = TcpListener::bind(ISSUER.trim_start_matches("http://")).unwrap();
        let mock = Self(Arc::default());
        let server = mock.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let server = server.clone();
                std::thread::spawn(move || server.serve(client));
            }
        });
        mock
    }

    /// Forgets what it has heard, and all earlier changes.
    pub fn now(&self, change: impl FnOnce(&mut Replies)) {
        let mut replies = Replies::default();
        change(&mut replies);
        *self.0.lock().unwrap() = replies;
    }

    /// Each request for this path, head and body.
    pub fn heard(&self, path: &str) -> Vec<String> {
        self.requests(path).into_iter().map(|request| request.text).collect()
    }

    /// Each request for this path.
    pub fn requests(&self, path: &str) -> Vec<Request> {
        let heard = self.0.lock().unwrap().heard.clone();
        heard.into_iter().filter(|request| request.path() == path).collect()
    }

    fn serve(&self, mut client: TcpStream) -> io::Result<()> {
        let request = Request { text: read_request(&client)?, time: Instant::now() };
        let reply = self.0.lock().unwrap().answer(&request);
        match reply {
            Reply::Usual | Reply::Lost => Ok(()),
            Reply::Raw(write) => write(&mut client),
            Reply::Http(status, headers, body) => {
                let head = format!("{headers}Content-Length: {}", body.len());
                client.write_all(
                    format!("HTTP/1.1 {status} Status\r\n{head}\r\n\r\n{body}").as_bytes(),
                )
            }
        }
    }
}

impl Replies {
    /// Gives these replies to the next requests for a path.
    pub fn script(&mut self, path: &'static str, replies: impl IntoIterator<Item = Reply>) {
        self.script.extend(replies.into_iter().map(|reply| (path, reply)));
    }

    fn answer(&mut self, request: &Request) -> Reply {
        self.heard.push(request.clone());
        let path = request.path();
        if let Some((_, write)) = self.raw.filter(|(own, _)| *own == path) {
            return Reply::Raw(write);
        }
        if let Some(refusal) =
            ["/device", "/token"].contains(&path).then(|| (self.rule)(request)).flatten()
        {
            return refusal;
        }
        let position = self.script.iter().position(|(own, _)| *own == path);
        match position.and_then(|position| self.script.remove(position)) {
            None | Some((_, Reply::Usual)) => self.usual_answer(request),
            Some((_, Reply::Lost)) => {
                self.usual_answer(request);
                Reply::Lost
            }
            Some((_, reply)) => reply,
        }
    }

    /// Spends the code, or says why it is not valid.
    fn redeem(&mut self, request: &Request) -> Result<(), &'static str> {
        let start = self.open_request.take().ok_or("the code has been used")?;
        let verifier = request.field("code_verifier");
        let challenge =
            verifier.map(|verifier| BASE64URL_NOPAD.encode(&sha256(verifier.as_bytes())));
        match self.ignores_pkce || challenge == start.field("code_challenge") {
            true => Ok(()),
            false => Err("PKCE verification failed"),
        }
    }

    fn usual_answer(&mut self, request: &Request) -> Reply {
        let reply = match (request.path(), self.userinfo_signature) {
            ("/.well-known/openid-configuration", _) => self.metadata.clone(),
            ("/keys", _) => {
                let [n, e] =
                    [KEYS[0].n(), KEYS[0].e()].map(|n| BASE64URL_NOPAD.encode(&n.to_vec()));
                json!({ "keys": [{ "kty": "RSA", "kid": "1", "n": n, "e": e }] })
            }
            ("/device", _) => {
                self.open_request = Some(request.clone());
                self.invitation.clone()
            }
            ("/token", _) => {
                if let Err(why) = self.redeem(request) {
                    return Reply::error(400, "invalid_grant", why);
                }
                let id_token = signed(&self.header, &self.claims, self.signature);
                json!({ "id_token": id_token, "access_token": ACCESS_TOKEN, "token_type": "Bearer" })
            }
            ("/userinfo", None) => self.userinfo.clone(),
            ("/userinfo", Some(how)) => {
                let kind = "Content-Type: application/jwt\r\n".into();
                return Reply::Http(200, kind, signed(&self.header, &self.userinfo, how));
            }
            _ => return Reply::empty(404),
        };
        Reply::json(200, &reply)
    }
}

fn read_request(client: &TcpStream) -> io::Result<String> {
    let (mut reader, mut request) = (BufReader::new(client), String::new());
    while !request.ends_with("\r\n\r\n") && reader.read_line(&mut request)? > 0 {}
    let length =
        request.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    reader.take(length.unwrap_or(0)).read_to_string(&mut request)?;
    Ok(request)
}

fn signed(header: &Value, claims: &Value, how: Signature) -> String {
    let text = [header, claims].map(|part| BASE64URL_NOPAD.encode(part.to_string().as_bytes()));
    let text = text.join(".");
    let key = match how {
        Signature::ByItsKey => PKey::from_rsa(KEYS[0].clone()),
        Signature::ByAnotherKey => PKey::from_rsa(KEYS[1].clone()),
        Signature::HmacWith(key) => PKey::hmac(key.as_bytes()),
        Signature::HmacWithItsPublicKey => PKey::hmac(&KEYS[0].public_key_to_pem().unwrap()),
        Signature::Missing => return format!("{text}."),
    };
    let key = key.unwrap();
    let mut signer = Signer::new(MessageDigest::sha256(), &key).unwrap();
    format!(
        "{text}.{}",
        BASE64URL_NOPAD.encode(&signer.sign_oneshot_to_vec(text.as_bytes()).unwrap())
    )
}
