//! Methods that earlier releases of `pveauth_common` exported. Its tests/compat.rs uses them.

use std::time::Instant;

use crate::link::{Frame, Link};
use crate::message::{ToEngine, ToModule};

#[doc(hidden)]
impl Link {
    #[deprecated(since = "0.3.0", note = "renamed to `is_readable`")]
    pub fn has_news(&self, deadline: Instant) -> bool {
        self.is_readable(deadline)
    }
}

#[doc(hidden)]
impl ToEngine {
    #[deprecated(since = "0.3.0", note = "renamed to `from_frame`")]
    pub fn in_frame(frame: &Frame) -> Option<Self> {
        Self::from_frame(frame)
    }
}

#[doc(hidden)]
impl ToModule {
    #[deprecated(since = "0.3.0", note = "renamed to `from_frame`")]
    pub fn in_frame(frame: &Frame) -> Option<Self> {
        Self::from_frame(frame)
    }
}
