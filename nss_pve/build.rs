fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libnss_pve.so.2");
    // Unloading would leak the mapped index, which other threads may still be reading.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
