//! FFI: loads OpenSSL at the first TLS connection. Loading it with the module would take longer
//! than checking a password, in every login on the host.
//!
//! Each function that the `openssl` crate calls is defined here, hidden, as a jump through a slot
//! that [`load`] fills. For one that the list lacks, the linker adds the library as usual.

use std::ffi::{CStr, c_void};
use std::io;
use std::sync::atomic::{AtomicPtr, Ordering};

macro_rules! jump_to {
    ($($name:ident)*) => {
        $(
            #[allow(non_snake_case)]
            mod $name {
                pub static SLOT: super::Slot = super::Slot::new(std::ptr::null_mut());

                std::arch::global_asm!(
                    concat!(".globl ", stringify!($name)),
                    concat!(".hidden ", stringify!($name)),
                    concat!(".type ", stringify!($name), ", @function"),
                    concat!(stringify!($name), ": jmp qword ptr [rip + {}]"),
                    sym SLOT,
                );
            }
        )*
        static FUNCTIONS: &[(&str, &Slot)] = &[$((concat!(stringify!($name), "\0"), &$name::SLOT)),*];
    };
}

type Slot = AtomicPtr<c_void>;

jump_to! {
    BIO_clear_flags BIO_free_all BIO_get_data BIO_meth_free BIO_meth_new BIO_meth_set_create
    BIO_meth_set_ctrl BIO_meth_set_destroy BIO_meth_set_puts BIO_meth_set_read BIO_meth_set_write
    BIO_new BIO_new_mem_buf BIO_set_data BIO_set_flags BIO_set_init CRYPTO_get_ex_new_index
    ERR_get_error_all ERR_lib_error_string ERR_reason_error_string EVP_PKEY_free OPENSSL_init_ssl
    PEM_read_bio_PrivateKey PEM_read_bio_X509 SSL_CTX_check_private_key SSL_CTX_ctrl SSL_CTX_free
    SSL_CTX_get_cert_store SSL_CTX_load_verify_locations SSL_CTX_new SSL_CTX_set_verify
    SSL_CTX_up_ref SSL_CTX_use_PrivateKey SSL_CTX_use_certificate SSL_connect SSL_ctrl SSL_free
    SSL_get0_param SSL_get_error SSL_get_ex_data SSL_get_rbio SSL_get_verify_result SSL_new
    SSL_read_ex SSL_set_bio SSL_set_ex_data SSL_state_string_long SSL_write_ex TLS_client_method
    X509_STORE_add_cert X509_VERIFY_PARAM_set1_host X509_VERIFY_PARAM_set1_ip
    X509_VERIFY_PARAM_set_hostflags X509_free X509_verify_cert_error_string
}

/// Fills every slot. The library is never unloaded, so threads that race here store the same addresses.
pub fn load() -> io::Result<()> {
    // SAFETY: the name is a C string, and OpenSSL's initialisers are sound in any process.
    let library = found(unsafe { libc::dlopen(c"libssl.so.3".as_ptr(), libc::RTLD_NOW) })?;
    for (name, slot) in FUNCTIONS {
        // SAFETY: the handle is open, and the name ends in a NUL. libssl brings libcrypto with it.
        let address = unsafe { libc::dlsym(library, name.as_ptr().cast()) };
        slot.store(found(address)?, Ordering::Release);
    }
    Ok(())
}

fn found(address: *mut c_void) -> io::Result<*mut c_void> {
    if !address.is_null() {
        return Ok(address);
    }
    // SAFETY: dlerror gives null, or a C string that lasts until this thread's next call to the loader.
    let why = unsafe { libc::dlerror().as_ref().map(|why| CStr::from_ptr(why).to_string_lossy()) };
    Err(io::Error::other(format!("{}; install libssl3", why.unwrap_or_default())))
}
