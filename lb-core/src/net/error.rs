//! Classifies socket errors, and describes them for events and logs.

use std::{error::Error, io, net::SocketAddr, time::Duration};

use rustix::io::Errno;

/// Whether this machine ran out of descriptors, ports or memory. The server is not to blame then.
pub(crate) fn is_local(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM | Errno::ADDRNOTAVAIL)
    )
}

/// Interprets an error from `connect`. `EADDRNOTAVAIL` means that local ports have run out for
/// IPv4, but for IPv6 it means that IPv6 is turned off.
pub(crate) fn from_connect(address: SocketAddr, error: io::Error) -> io::Error {
    let is_off = address.is_ipv6() && error.kind() == io::ErrorKind::AddrNotAvailable;
    if is_off { io::ErrorKind::NetworkUnreachable.into() } else { error }
}

/// Describes the error in a few plain words.
pub fn describe(error: &io::Error) -> String {
    describe_with(error, "the pool's `tls.ca`", "give that as the pool's `tls.server_name`")
}

/// Like [`describe`], for a connection that is not a pool's. `ca_setting` names the setting that
/// gives a CA. `name_advice` says what to do if the certificate is for another name.
pub fn describe_with(error: &io::Error, ca_setting: &str, name_advice: &str) -> String {
    if let Some(failure) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
        return super::tls::describe(failure, ca_setting, name_advice);
    }
    match error.raw_os_error() {
        Some(_) => error.kind().to_string(),
        None => error.to_string(),
    }
}

/// Searches the error and its sources for an error of type `T`.
pub(crate) fn find_source<'a, T: Error + 'static>(
    error: &'a (dyn Error + 'static),
) -> Option<&'a T> {
    std::iter::successors(Some(error), |&error| error.source())
        .find_map(|error| error.downcast_ref())
}

pub(crate) fn timed_out(timeout: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, no_answer_in(timeout))
}

/// For example, "no answer in 1 s".
pub(crate) fn no_answer_in(timeout: Duration) -> String {
    match timeout.as_millis() {
        millis @ ..1000 => format!("no answer in {millis} ms"),
        _ => format!("no answer in {} s", timeout.as_secs_f64()),
    }
}
