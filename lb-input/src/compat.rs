//! The released names of methods on the types that `lb-core` re-exports.

use std::net::IpAddr;

use crate::ServerUrl;

impl ServerUrl {
    #[deprecated(note = "use `short_form`")]
    pub fn brief(&self) -> String {
        self.short_form()
    }

    #[deprecated(note = "use `replace_unspecified_host`")]
    #[must_use]
    pub fn seen_from(self, machine: IpAddr) -> Self {
        self.replace_unspecified_host(machine)
    }
}

#[cfg(feature = "documents")]
impl crate::FileError {
    #[deprecated(note = "use `location`")]
    pub fn place(&self) -> Option<String> {
        self.location()
    }
}
