//! Watches the new process while the old one drains.
//!
//! Until the old process exits, it is the new one's parent. A supervisor is not told when the new
//! process exits, so the old process has to pass a crash on.

use std::{future::pending, process::ExitStatus};

use tokio::process::Child;

use super::channel::{Channel, HandoverMessage};

/// The process that has taken over from this one.
pub struct Successor {
    pub(super) child: Child,
    pub(super) channel: Channel,
}

impl Successor {
    /// Returns if the process fails while it is in charge. If it fails after it has been replaced
    /// in its turn, the service is still running.
    pub async fn crash(&mut self) -> ExitStatus {
        let mut is_in_charge = true;
        let follow_messages = async {
            while let Ok((message, _)) = self.channel.receive().await {
                is_in_charge = !matches!(message, HandoverMessage::Replaced);
            }
            pending().await
        };
        let exit = tokio::select! {
            // A message that was sent before the exit must be read first.
            biased;
            never = follow_messages => never,
            exit = self.child.wait() => exit,
        };
        match exit {
            Ok(status) if is_in_charge && !status.success() => status,
            _ => pending().await,
        }
    }

    /// Leaves the process to the supervisor. Dropping the child would let tokio collect its exit
    /// status, and the supervisor would then never see it.
    pub fn detach(self) {
        std::mem::forget(self.child);
    }
}
