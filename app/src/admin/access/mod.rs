//! Who may use the admin side. Whoever can register a server can receive users' traffic.

mod attempts;
pub mod cross_site;
mod session;
pub mod sign_in;
mod tokens;

use std::{
    collections::{BTreeSet, VecDeque},
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use attempts::Attempts;
use axum::{
    extract::{ConnectInfo, Request},
    http::{HeaderMap, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use lb_core::{
    http::cookie,
    model::{PoolName, Timestamp},
};
use session::{Sealer, Session};
use tokens::Digest;
pub use tokens::{Need, Role, Token, Tokens};

use super::{Shared, lock, problem::Problem};

const MOST_SIGNED_OUT: usize = 4096;

pub struct Access {
    tokens: Mutex<Arc<Tokens>>,
    attempts: Mutex<Attempts>,
    sealer: Sealer,
    cookie: String,
    /// The ids of sessions that have ended early.
    signed_out: Mutex<VecDeque<u64>>,
}

/// Who is calling.
#[derive(Clone)]
pub struct Pass {
    pub role: Role,
    pools: Option<Arc<BTreeSet<PoolName>>>,
    /// The token that it rests on.
    token: Option<Digest>,
    session: Option<Session>,
}

impl Pass {
    pub fn check(&self, need: Need) -> Result<(), Problem> {
        let role = self.role.name();
        let refusal = || format!("the {role} token may not do this; use the admin token");
        self.role.meets(need).then_some(()).ok_or_else(|| Problem::forbidden(refusal()))
    }

    pub fn check_pool(&self, pool: &PoolName) -> Result<(), Problem> {
        let Some(pools) = self.pools.as_ref().filter(|pools| !pools.contains(pool)) else {
            return Ok(());
        };
        let pools = pools.iter().map(PoolName::as_str).collect::<Vec<_>>().join(", ");
        Err(Problem::forbidden(format!("this token is not for pool {pool}; it is for {pools}"))
            .about("pool"))
    }

    pub fn is_signed_in(&self) -> bool {
        self.session.is_some()
    }
}

impl Access {
    pub fn new(tokens: Tokens, key: [u8; 32], cookie: String) -> Self {
        let (attempts, signed_out) = Default::default();
        Self { tokens: Arc::new(tokens).into(), attempts, sealer: Sealer(key), cookie, signed_out }
    }

    pub fn tokens(&self) -> Arc<Tokens> {
        lock(&self.tokens).clone()
    }

    pub fn set_tokens(&self, tokens: Tokens) {
        *lock(&self.tokens) = Arc::new(tokens);
    }

    /// False once its token has changed or its session has ended. For what stays open, like `/ws`.
    pub fn still_honours(&self, pass: &Pass) -> bool {
        let is_on = |session: Session| {
            Timestamp::from(SystemTime::now()) < session.ends
                && !lock(&self.signed_out).contains(&session.id)
        };
        self.tokens().of(pass.role).map(Token::digest) == pass.token.as_ref()
            && pass.session.is_none_or(is_on)
    }

    fn identify(&self, headers: &HeaderMap, caller: IpAddr) -> Result<Pass, Problem> {
        let tokens = self.tokens();
        let pass = |role, session| Pass {
            role,
            pools: tokens.pools(role),
            token: tokens.of(role).map(Token::digest).copied(),
            session,
        };
        if !tokens.are_set() {
            return Ok(pass(Role::Admin, None));
        }
        if let Some(offer) = bearer(headers) {
            return self.judge(&tokens, offer, caller, false).map(|role| pass(role, None));
        }
        let sessions = self.sessions(headers, &tokens).map(|it| pass(it.role, Some(it)));
        sessions.into_iter().find(|pass| self.still_honours(pass)).ok_or_else(|| {
            let advice = "this needs a token; send it as `Authorization: Bearer`, or sign in";
            Problem::new(StatusCode::UNAUTHORIZED, advice)
        })
    }

    /// With `is_typed`, the same wrong token counts each time, as no program is repeating it.
    fn judge(
        &self,
        tokens: &Tokens,
        offer: &str,
        caller: IpAddr,
        is_typed: bool,
    ) -> Result<Role, Problem> {
        let (mut attempts, now) = (lock(&self.attempts), Instant::now());
        attempts.lockout(caller, now).map_or(Ok(()), |wait| Err(too_many(wait)))?;
        let offer = tokens::digest(offer.trim().as_bytes());
        tokens.role_of(&offer).ok_or_else(|| {
            let wait = attempts.fail(caller, if is_typed { rand::random() } else { offer }, now);
            wait.map(too_many).unwrap_or_else(|| {
                tracing::warn!("{caller} offered a wrong token");
                Problem::new(StatusCode::UNAUTHORIZED, "that token is not right; check it")
            })
        })
    }

    fn sessions(&self, headers: &HeaderMap, tokens: &Tokens) -> impl Iterator<Item = Session> {
        cookie::values(headers, &self.cookie)
            .filter_map(|value| self.sealer.open(str::from_utf8(value).ok()?, tokens))
    }

    fn sign_out(&self, headers: &HeaderMap) {
        for session in self.sessions(headers, &self.tokens()) {
            let mut ids = lock(&self.signed_out);
            ids.retain(|&id| id != session.id);
            ids.push_front(session.id);
            ids.truncate(MOST_SIGNED_OUT);
        }
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, offer) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(offer)
}

fn too_many(wait: Duration) -> Problem {
    let seconds = wait.as_secs() + 1;
    let advice =
        format!("too many wrong tokens have come from your address; try again in {seconds} s");
    Problem::new(StatusCode::TOO_MANY_REQUESTS, advice).retry_after(seconds)
}

/// Gives the request its [`Pass`]. A browser that has none is sent to the sign-in.
pub async fn identify(
    admin: Shared,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let accepted = request.headers().get(header::ACCEPT);
    let wants_page = request.method() == Method::GET
        && bearer(request.headers()).is_none()
        && accepted.is_some_and(|kinds| kinds.as_bytes().starts_with(b"text/html"));
    match admin.access.identify(request.headers(), caller.ip().to_canonical()) {
        Ok(pass) => {
            let (method, path) = (request.method(), request.uri().path());
            tracing::debug!("{caller} calls {method} {path} as {}", pass.role.name());
            request.extensions_mut().insert(pass);
            next.run(request).await
        }
        Err(_) if wants_page => sign_in::detour(request.uri()).into_response(),
        Err(problem) => problem.into_response(),
    }
}
