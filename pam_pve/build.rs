fn main() {
    // OpenSSL keeps pointers to our callbacks, and a DNS thread may outlive pam_end.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
