//! `/register`, where servers join and leave, and `POST /api/servers`, where operators add them.

use std::{net::SocketAddr, time::Duration};

use axum::{Extension, extract::ConnectInfo, http::StatusCode};
use lb_core::{
    model::{Host, Registration, RegistrationInput, ServerId, ServerView, Source, Switch},
    net::Resolver,
    registry::{Registered, RegistryError},
};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::timeout;

use crate::admin::{
    access::{Principal, Role},
    input::{Input, PathParam, Query},
    problem::Problem,
    reply::{Progress, Stored},
    state::{Admin, AdminState},
};

const LOOKUP_TIMEOUT: Duration = Duration::from_millis(500);
/// The `cause` of a 503 to a server that has finished draining, but whose removal was not stored.
pub const DRAINED_BUT_LISTED: &str = "the server has drained, but is still listed";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AddOptions {
    /// Refuses to replace a server that is known.
    new: Option<Switch>,
}

pub async fn register(
    admin: AdminState,
    principal: Extension<Principal>,
    caller: ConnectInfo<SocketAddr>,
    input: Input<RegistrationInput>,
) -> Result<Stored<ServerView>, Problem> {
    add(admin, principal, caller, Query(AddOptions::default()), input).await
}

pub async fn add(
    admin: AdminState,
    principal: Extension<Principal>,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    Query(options): Query<AddOptions>,
    Input(input): Input<RegistrationInput>,
) -> Result<Stored<ServerView>, Problem> {
    let registration = input.resolve(caller.ip())?;
    principal.check_pool(&registration.spec.pool)?;
    if registration.spec.labels.is_stub() {
        admin.lab.check_on()?;
    }
    if let Some(known) = admin.registry.find_record(&registration) {
        check_may_modify(&principal, &known.id, known.source)?;
    }
    check_name(&admin, &registration).await?;
    let must_be_new = options.new == Some(Switch(true));
    let Registered { server, created } = match principal.role {
        _ if must_be_new => admin.registry.register_new(registration).await?,
        Role::Admin => admin.registry.register(registration).await?,
        _ => admin.registry.register_in_place(registration).await?,
    };
    if must_be_new && !created {
        let ServerView { id, pool, .. } = server;
        let advice = format!("{id} is in pool {pool} already; give another id, or remove it first");
        return Err(Problem::new(StatusCode::CONFLICT, advice));
    }
    Ok(Stored { location: format!("/api/servers/{}", server.id), value: server, created })
}

fn check_may_modify(principal: &Principal, id: &ServerId, source: Source) -> Result<(), Problem> {
    if source == Source::Config && principal.role != Role::Admin {
        let advice =
            format!("{id} is in the config file; take it out there, or use the admin token");
        return Err(Problem::forbidden(advice));
    }
    Ok(())
}

/// Rejects a host name that resolves to a denied address, so that the caller finds out at once.
///
/// The address policy is also enforced at every connection. So this check can let through a name
/// that resolves slowly, does not resolve, or is already registered.
async fn check_name(admin: &Admin, registration: &Registration) -> Result<(), Problem> {
    let url = &registration.spec.url;
    let is_known =
        || admin.registry.find_record(registration).is_some_and(|it| it.spec.url == *url);
    if matches!(url.host(), Host::Name(_))
        && !is_known()
        && let Ok(mut found) = timeout(LOOKUP_TIMEOUT, Resolver::default().addresses(url)).await
    {
        let policy = admin.registry.address_policy();
        policy.check_all(&found, Source::Registered)?;
        if let Some(port) = registration.spec.health.options().port {
            found.iter_mut().for_each(|address| address.set_port(port.get()));
            policy.check_all(&found, Source::Registered)?;
        }
    }
    Ok(())
}

/// Drains a server, and removes it once it is idle. The caller repeats this request until it gets
/// 204. A server that an operator has edited stays listed, so that it keeps the edit when it comes
/// back.
pub async fn leave(
    admin: AdminState,
    principal: Extension<Principal>,
    PathParam(id): PathParam<ServerId>,
) -> Result<Progress<ServerView>, Problem> {
    let known = admin.registry.server(&id)?;
    principal.check_pool(&known.pool)?;
    check_may_modify(&principal, &id, known.source)?;
    let server = admin.registry.begin_leaving(&id).await?;
    if server.is_busy() {
        return Ok(Progress::UnderWay(server));
    }
    if server.source == Source::Registered && server.edited.is_empty() {
        match admin.registry.remove(&id).await {
            Ok(()) => {}
            Err(error @ (RegistryError::Store(_) | RegistryError::Unconfirmed(_))) => {
                let advice =
                    format!("it gets no more requests, and may stop. Removing it failed: {error}");
                let status = StatusCode::SERVICE_UNAVAILABLE;
                return Err(Problem::with_advice(status, DRAINED_BUT_LISTED, &advice));
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(Progress::Done)
}
