//! The real servers behind the sample site's realms: OpenLDAP, Samba and yubiserver.

use std::fs;
use std::sync::atomic::{AtomicU32, Ordering};

use data_encoding::BASE64;

use crate::{Server, sh, wait_for_port};

const YUBIKEY: &str = "8792ebfe26cc ecde18dbe76fbd0c33330f1c354871db";

/// Makes /tmp/NAME.pem and /tmp/NAME.key, signed by /tmp/ISSUER.pem, which is made if need be.
/// With negative `days` it has expired.
pub fn certificate(name: &str, issuer: &str, names: &str, days: i32) {
    certificate_with(
        name,
        issuer,
        &format!("-subj /CN={name} -addext subjectAltName={names}"),
        days,
    );
}

/// As [`certificate`], with these options of `openssl req` for its subject and extensions.
pub fn certificate_with(name: &str, issuer: &str, options: &str, days: i32) {
    let new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    let (from, to) = (
        format!("$(date -ud '{} days' +%Y%m%d%H%M%SZ)", days - 9),
        format!("$(date -ud '{days} days' +%Y%m%d%H%M%SZ)"),
    );
    fs::write(
        "/tmp/ca.cnf",
        "[ca]\ndefault_ca=own\n[own]\ndatabase=/tmp/issued\nnew_certs_dir=/tmp\nrand_serial=yes\ndefault_md=sha256\n\
         policy=any\ncopy_extensions=copy\n[any]\ncommonName=supplied\n",
    )
    .unwrap();
    sh(&format!(
        "cd /tmp; umask 077; : >issued
         [ -e {issuer}.pem ] || openssl req -x509 {new_key} -keyout {issuer}.key -out {issuer}.pem -subj /CN={issuer}
         openssl req {new_key} -keyout {name}.key -out {name}.csr {options}
         openssl ca -config ca.cnf -batch -notext -cert {issuer}.pem -keyfile {issuer}.key \
             -startdate {from} -enddate {to} -in {name}.csr -out {name}.pem"
    ))
    .ok();
}

/// The certificate `server`, from the authority `ca`, which /etc/ssl/certs then trusts.
pub fn trusted_certificate() {
    if !fs::exists("/tmp/server.pem").unwrap() {
        certificate("server", "ca", "IP:127.0.0.1,IP:127.0.0.2,IP:::1,DNS:localhost", 2);
        sh("cp /tmp/ca.pem /etc/ssl/certs/; openssl rehash /etc/ssl/certs").ok();
    }
}

const ADMIN: &str = "cn=admin,dc=example,dc=com";

/// Of other directories, under the number that RFC 5612 keeps for examples.
const OTHERS_ATTRIBUTES: &str = "\
    attributetype ( 1.3.6.1.4.1.32473.1 NAME 'sshPublicKey' SYNTAX 1.3.6.1.4.1.1466.115.121.1.40 \
        EQUALITY octetStringMatch )\n\
    attributetype ( 1.3.6.1.4.1.32473.2 NAME 'nsAccountLock' SUP name )\n\
    attributetype ( 1.3.6.1.4.1.32473.3 NAME 'ak-active' SUP name )\n\
    attributetype ( 1.3.6.1.4.1.32473.4 NAME 'krbPrincipalExpiration' SUP name )\n\
    attributetype ( 1.3.6.1.4.1.32473.5 NAME 'accountStatus' SUP name )\n\
    attributetype ( 1.3.6.1.4.1.32473.6 NAME 'loginDisabled' SUP name )\n\
    attributetype ( 1.3.6.1.4.1.32473.7 NAME 'userPrincipalName' SUP name )\n\
    attributetype ( 1.3.6.1.4.1.32473.8 NAME 'userAccountControl' SUP name )\n\
    attributetype ( 1.3.6.1.4.1.32473.9 NAME 'accountExpires' SUP name )\n";

/// OpenLDAP on ports 3890 and 6360, with the people of the realms dir, otp and keys.
pub struct Slapd {
    _server: Server,
    address: String,
    log: String,
}

impl Slapd {
    pub fn start() -> Self {
        Self::start_with("127.0.0.1", "server", "")
    }

    /// `settings` are more lines for the top of slapd.conf.
    pub fn start_with(address: &str, certificate: &str, settings: &str) -> Self {
        static STARTED: AtomicU32 = AtomicU32::new(0);
        trusted_certificate();
        let dir = format!("/tmp/slapd{}", STARTED.fetch_add(1, Ordering::Relaxed));
        fs::create_dir(&dir).unwrap();
        let tls = format!(
            "TLSCertificateFile /tmp/{certificate}.pem\nTLSCertificateKeyFile /tmp/{certificate}.key"
        );
        let tls = if certificate.is_empty() { "" } else { &tls };
        // As on Windows, bind_anon_dn lets a bind with an empty password succeed.
        let config = format!(
            "include /etc/ldap/schema/core.schema\ninclude /etc/ldap/schema/cosine.schema\ninclude /etc/ldap/schema/nis.schema\n\
             {OTHERS_ATTRIBUTES}moduleload back_mdb\nmoduleload ppolicy\nallow bind_anon_dn\n{tls}\n{settings}\n\
             database mdb\nsuffix dc=example,dc=com\ndirectory {dir}\ndbnosync\n\
             rootdn {ADMIN}\nrootpw admin-passphrase\noverlay ppolicy\n"
        );
        fs::write(format!("{dir}/slapd.conf"), config).unwrap();
        sh(&format!("slapadd -q -f {dir}/slapd.conf -l /src/tests/data/people.ldif")).ok();
        let ldaps = if tls.is_empty() { String::new() } else { format!("ldaps://{address}:6360") };
        let log = format!("{dir}/log");
        let server = Server::start(&format!(
            "slapd -d stats -f {dir}/slapd.conf -h 'ldap://{address}:3890 {ldaps}' 2>{log}"
        ));
        wait_for_port(&format!("{address}:3890"));
        Self { _server: server, address: address.into(), log }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Applies LDIF as the directory's administrator.
    #[track_caller]
    pub fn apply(&self, ldif: &str) {
        fs::write("/tmp/change.ldif", format!("{ldif}\n")).unwrap();
        let server = format!("-H ldap://{}:3890 -D {ADMIN} -w admin-passphrase", self.address);
        sh(&format!("ldapmodify -x -e relax {server} -f /tmp/change.ldif")).ok();
    }

    /// Replaces an attribute of one of the people. It may be any attribute.
    #[track_caller]
    pub fn set(&self, name: &str, attribute: &str, values: &[&str]) {
        let encoded = |value: &&str| format!("\n{attribute}:: {}", BASE64.encode(value.as_bytes()));
        self.apply(&format!(
            "dn: uid={name},ou=people,dc=example,dc=com\nchangetype: modify\nreplace: objectClass\n\
             objectClass: account\nobjectClass: simpleSecurityObject\nobjectClass: extensibleObject\n\
             -\nreplace: {attribute}{}",
            values.iter().map(encoded).collect::<String>()
        ));
    }

    /// How many searches it has been asked for.
    pub fn searches(&self) -> usize {
        self.log().matches(" SRCH base=").count()
    }

    /// The DN of each bind that was tried.
    pub fn binds(&self) -> Vec<String> {
        self.log()
            .lines()
            .filter_map(|line| {
                Some(line.split_once(" BIND dn=\"")?.1.split_once("\" method=")?.0.into())
            })
            .collect()
    }
}

/// A domain controller for corp.example.com, which knows Pat.Lee.
pub struct Samba(pub Server);

impl Samba {
    pub fn start() -> Self {
        trusted_certificate();
        sh("samba-tool domain provision --targetdir=/tmp/samba --realm=CORP.EXAMPLE.COM --domain=CORP \
                --host-name=dc1 --host-ip=127.0.0.1 --server-role=dc --dns-backend=NONE --adminpass=Admin-passphrase1 \
                --option=interfaces=lo --option='bind interfaces only=yes' --option='server services=ldap' \
                --option='tls keyfile=/tmp/server.key' --option='tls certfile=/tmp/server.pem' --option='tls cafile=' \
                --option='vfs objects=dfs_samba4 acl_xattr xattr_tdb'")
        .ok();
        Self::tool("user create Pat.Lee Pat.Lee-passphrase");
        let server = Server::start("samba --foreground -M single -s /tmp/samba/etc/smb.conf");
        wait_for_port("127.0.0.1:636");

        Self(server)
    }

    /// Replaces an attribute of one of the users.
    pub fn set(name: &str, attribute: &str, values: &[&str]) {
        let values: String = values.iter().map(|value| format!("{attribute}: {value}\n")).collect();
        let dn = format!("CN={name},CN=Users,DC=corp,DC=example,DC=com");
        let change = format!("dn: {dn}\nchangetype: modify\nreplace: {attribute}\n{values}");
        fs::write("/tmp/change.ldif", change).unwrap();
        sh("LDAPTLS_REQCERT=never ldapmodify -x -H ldaps://127.0.0.1 -f /tmp/change.ldif \
            -D administrator@corp.example.com -w Admin-passphrase1")
        .ok();
    }

    /// Runs samba-tool.
    pub fn tool(arguments: &str) {
        sh(&format!("samba-tool {arguments} -s /tmp/samba/etc/smb.conf")).ok();
    }
}

/// A validation server on port 8000. It knows yuki's key, and another with the public ID `ccccccdddddd`.
pub struct YubiServer(AtomicU32);

impl YubiServer {
    pub fn start() -> Self {
        sh(&format!(
            "install -d -m 777 /tmp/yubi; cd /tmp/yubi; install -m 666 /etc/yubiserver/yubiserver.sqlite.init db
             yubiserver-admin -b db -y -a yuki ccccccbcgujh {YUBIKEY}
             yubiserver-admin -b db -y -a other ccccccdddddd {YUBIKEY}
             yubiserver-admin -b db -p -a pve 0123456789abcdefghij
             yubiserver -d $PWD/db -p 8000 -l $PWD/log >/dev/null 2>&1"
        ))
        .ok();
        crate::wait_until("yubiserver listens", || !sh("ss -Hltn 'sport = 8000'").ok().is_empty());
        Self(AtomicU32::new(1))
    }

    /// What a key with this public ID types at its next touch.
    pub fn otp(&self, public_id: &str) -> String {
        let (private_id, key) = YUBIKEY.split_once(' ').unwrap();
        let counter = self.0.fetch_add(1, Ordering::Relaxed);
        format!(
            "{public_id}{}",
            sh(&format!("ykgenerate {key} {private_id} {counter:04x} 0001 01 01")).ok()
        )
    }
}
