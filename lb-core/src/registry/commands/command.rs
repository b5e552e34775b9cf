//! A command, its outcome, and the channel that takes the outcome back to the caller.

use tokio::sync::oneshot;

use crate::{
    config::{Fields, Route, RouteChange},
    model::{PoolName, Registration, ServerId, ServerPatch, ServerView},
    registry::error::RegistryError,
};

pub(crate) enum Command {
    Register(Box<Registration>),
    /// Like `Register`, but rejects an id that is in another pool.
    RegisterInPlace(Box<Registration>),
    /// Like `Register`, but leaves a known server as it is.
    RegisterNew(Box<Registration>),
    Edit(ServerId, ServerPatch),
    Remove(ServerId),
    Leave(ServerId),
    Pool(PoolName, PoolChange),
    Routes(RouteChange),
}

/// An edit to a pool. The keys are those of a pool in the config file.
#[derive(Clone, Debug)]
pub enum PoolChange {
    /// Sets these keys. `null` reverts an edit.
    Patch(Fields),
    /// Makes these keys the pool's only edits, and creates the pool if it does not exist.
    Put(Fields),
    Remove,
}

/// The result of a command that has taken effect.
#[derive(Default)]
pub(crate) struct Outcome {
    pub server: Option<ServerView>,
    pub route: Option<Route>,
    pub created: bool,
}

pub(crate) type Responder = oneshot::Sender<Result<Outcome, RegistryError>>;
pub(crate) type Commands = Vec<(Command, Responder)>;
pub(crate) type Responses = Vec<(Responder, Result<Outcome, RegistryError>)>;

pub(crate) fn respond(responses: Responses) {
    // A caller that has gone away needs no response.
    responses.into_iter().for_each(|(responder, result)| _ = responder.send(result));
}

/// Sends `error` to the caller of each command, and returns it.
pub(crate) fn reject(commands: Commands, error: RegistryError) -> RegistryError {
    respond(commands.into_iter().map(|(_, responder)| (responder, Err(error.clone()))).collect());
    error
}
