fn main() {
    // The probes stand for C programs, in which a module that needs libgcc_s must load it first.
    println!("cargo::rustc-link-lib=static:-bundle=gcc_eh");
}
