//! Selects the data that one dashboard page shows from a frame.

use lb_core::{
    model::{Event, ListenerView, Scheme},
    upstream::skip_reason,
};

use super::{diagnosis, feed::Feed, flow, frame::Frame, lab, table};
use crate::{
    admin::{
        access::{Principal, Role},
        assets,
        lock::lock,
        state::Admin,
        warnings::warnings,
    },
    dashboard::data::{Location, Member, Page, PageData, Paged, Point, ServerRow, Setup},
};

const PROBLEM_SERVERS_SHOWN: usize = 5;
const RECENT_EVENTS: usize = 8;
const PICKS_SHOWN: usize = 10;
const REQUESTS_SHOWN: usize = 100;
const CERTIFICATES_SHOWN: usize = 50;
const MAX_MEMBERS: usize = 1000;

pub async fn build(
    feed: &Feed,
    frame: &Frame,
    location: &Location,
    principal: &Principal,
) -> PageData {
    let admin = &*feed.admin;
    let mut data = PageData {
        now: frame.now,
        place: location.clone(),
        verdict: frame.verdict.clone(),
        setup: Setup {
            version: assets::version().to_owned(),
            proxy_url: admin.listeners.proxy_url(),
            admin_url: admin.listeners.dashboard_url(admin.certificate_store().admin.is_some()),
            needs_token: admin.access.tokens().are_set(),
            has_lab: admin.lab.is_on(),
            has_nodes: !frame.cluster.nodes.is_empty(),
            is_signed_in: principal.is_signed_in(),
            is_read_only: principal.role != Role::Admin,
        },
        warnings: warnings(admin, principal.role),
        ..PageData::default()
    };
    match &location.screen {
        Page::Overview => fill_overview(feed, &mut data, frame),
        Page::Pools => {
            data.pools = table::pools(&frame.pools, location);
            let main =
                ListenerView { protocol: Scheme::Http, address: admin.listeners.proxy, pool: None };
            data.listeners = [main].into_iter().chain(admin.proxy.listeners()).collect();
            data.certificates = admin.certificate_store().certificates.clone();
            data.certificates.sort_by_key(|certificate| certificate.expires_at);
            data.certificates.truncate(CERTIFICATES_SHOWN);
        }
        Page::Pool(name) => fill_pool(admin, &mut data, frame, name),
        Page::Server(id) => {
            if let Some(row) = frame.servers().find(|row| row.view.id.as_str() == id) {
                fill_server(feed, &mut data, frame, row);
            }
        }
        Page::Nodes => data.fleet = frame.cluster.clone(),
        Page::Requests => {
            let requests = admin.proxy.requests().into_iter().rev();
            data.requests = requests
                .filter(|request| location.matches_request(request))
                .take(REQUESTS_SHOWN)
                .collect();
        }
        Page::Events => {
            data.events = admin.registry.read_events(|events| {
                table::page(
                    events.filter(|event| matches_event(location, event)).collect(),
                    location,
                )
            });
        }
        Page::Lab => lab::fill(&mut data, frame, &admin.lab).await,
    }
    data
}

fn fill_overview(feed: &Feed, data: &mut PageData, frame: &Frame) {
    let problem_servers = diagnosis::problem_servers(frame.servers());
    data.servers.total = problem_servers.len();
    data.servers.rows = problem_servers.into_iter().take(PROBLEM_SERVERS_SHOWN).cloned().collect();
    data.latest = frame.latest;
    data.history = lock(&feed.rates).history.clone().into();
    data.flow = flow::branches(&frame.pools);
    data.events = recent_events(&feed.admin, |_| true);
}

fn fill_pool(admin: &Admin, data: &mut PageData, frame: &Frame, name: &str) {
    let Some(pool) = frame.pools.iter().find(|pool| pool.row.view.name.as_str() == name) else {
        return;
    };
    let member = |ServerRow { view, is_slow_in_use, .. }: &ServerRow| Member {
        id: view.id.to_string(),
        weight: view.weight,
        backup: view.backup,
        objection: skip_reason(view).filter(|_| !is_slow_in_use),
    };
    let picks = admin.registry.picks(&pool.row.view.name).unwrap_or_default();
    data.pool = Some(pool.row.clone());
    data.servers = table::servers(&pool.servers, &data.place);
    data.picks = picks.into_iter().rev().take(PICKS_SHOWN).collect();
    data.roster = pool.servers.iter().take(MAX_MEMBERS).map(member).collect();
}

fn fill_server(feed: &Feed, data: &mut PageData, frame: &Frame, row: &ServerRow) {
    let (id, url) = (&row.view.id, row.view.url.to_string());
    data.server = Some(row.clone());
    data.latest = Point { at: frame.latest.at, figures: row.figures, ..Point::default() };
    data.history = lock(&feed.rates).server_history(id);
    data.probes =
        feed.admin.registry.backend(id).map(|backend| backend.probes()).unwrap_or_default();
    data.opinions = feed.admin.registry.verdicts(id);
    data.events = recent_events(&feed.admin, |event| event.kind.server() == Some(id));
    data.stubs = frame
        .stubs
        .iter()
        .filter(|stub| stub.url == url)
        .map(|stub| lab::card(stub, Some(row)))
        .collect();
}

fn recent_events(admin: &Admin, fits: impl Fn(&Event) -> bool) -> Paged<Event> {
    let rows = admin.registry.read_events(|events| {
        events.filter(|event| fits(event)).take(RECENT_EVENTS).cloned().collect()
    });
    Paged { rows, ..Paged::default() }
}

fn matches_event(location: &Location, event: &Event) -> bool {
    let is_shown = match location.get("show") {
        "trouble" => event.kind.is_warning(),
        "edits" => event.kind.is_edit(),
        _ => true,
    };
    is_shown && location.matches_filter(|| format!("{event} {}", event.pool), &[])
}
