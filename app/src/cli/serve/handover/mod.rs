//! An upgrade: the running process starts the binary now on disk, and hands it its sockets.
//!
//! 1. The new process reads its settings, while the old process carries on as before.
//! 2. The old process finishes its admin calls, stops writing to the database, and sends its
//!    [`channel::HandoverState`]. It keeps proxying. New admin calls wait in the socket's backlog.
//! 3. The new process opens the database, starts accepting, and says that it is ready.
//! 4. Only then does the old process drain. If any step fails, the old process kills the new one
//!    and resumes.
//! 5. If the new process crashes while the old one drains, the old one fails too, so that its
//!    supervisor restarts the service.

mod channel;
mod container;
mod new;
mod old;
mod successor;

pub use new::{Inherited, OldProcess};
pub use old::{Upgrade, own_program};
pub use successor::Successor;
