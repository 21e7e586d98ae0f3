use std::env::var;

fn main() {
    // OpenSSL keeps pointers to our callbacks, and a DNS thread may outlive pam_end.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    // With its own copy of the unwinder, the module need not load libgcc_s.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");

    // Elsewhere, OpenSSL is linked as any library is.
    println!("cargo::rustc-check-cfg=cfg(openssl_on_demand)");
    if var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "x86_64")
        && var("DEP_OPENSSL_VERSION_NUMBER").is_ok_and(|hex| hex.starts_with('3'))
    {
        println!("cargo::rustc-cfg=openssl_on_demand");
    }
}
