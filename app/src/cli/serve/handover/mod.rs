//! An upgrade: the running process starts the binary now on disk, and hands it its sockets.
//!
//! 1. The new process reads its settings, while the old one does everything as before.
//! 2. The old one finishes its admin calls, stops writing, and sends its [`channel::HandoverState`]. It goes on
//!    proxying. New admin calls wait in the socket's backlog.
//! 3. The new one opens the database, starts accepting, and says that it is ready.
//! 4. Only then does the old one drain. On any failure it ends the new one, and takes all back.

mod channel;
mod new;
mod old;

pub use new::{Inherited, OldProcess};
pub use old::{Upgrade, own_program};
