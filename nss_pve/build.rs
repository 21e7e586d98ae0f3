fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libnss_pve.so.2");
    // Unloading would leak the mapped index, which other threads may still be reading.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    // With its own copy of the unwinder, the module need not load libgcc_s into every process.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
}
