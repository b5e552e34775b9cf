//! Shares out the process's file descriptors.
//!
//! A reserve is set aside for the admin server, probes, DNS look-ups, the database and files. The
//! data plane never takes from it, so the balancer can be observed and repaired at any load.

use super::descriptor_limit;

/// 32 look-ups may run at once, and the system's resolver may ask two name servers for each.
const FOR_LOOKUPS: usize = 64;
/// For the database, log files, the files that a reload reads, and the control runtime.
const FOR_FILES: usize = 48;

/// One part in `parts` of the limit on open files, but at least `min` and at most `max`.
fn part_of_limit(parts: u64, min: u64, max: u64) -> usize {
    (descriptor_limit() / parts).clamp(min, max) as usize
}

/// The most connections that the admin server may have open, WebSockets included.
pub fn max_admin_connections() -> usize {
    part_of_limit(10, 16, 16_384)
}

/// The most probes that may run at once.
pub(crate) fn max_probes() -> usize {
    part_of_limit(16, 4, 16_384)
}

/// The most refused clients that may stay connected while they are told why.
pub(crate) fn max_rejecting() -> usize {
    part_of_limit(32, 4, 256)
}

/// How many descriptors are kept from the data plane. Under a tiny limit, the parts of the reserve
/// have to share, so that traffic still gets a quarter of the descriptors.
pub fn reserve() -> usize {
    let parts = max_admin_connections() + max_probes() + max_rejecting() + FOR_LOOKUPS + FOR_FILES;
    (parts as u64).min(descriptor_limit() / 4 * 3) as usize
}
