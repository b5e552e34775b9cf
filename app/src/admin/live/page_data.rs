//! From a frame to what one page shows.

use lb_core::{
    model::{Event, ListenerView, Scheme},
    upstream::skip_reason,
};

use super::{diagnosis, feed::Feed, flow, frame::Frame, lab, table};
use crate::{
    admin::{
        access::{Pass, Role},
        assets,
        lock::lock,
        state::Admin,
        warnings::warnings,
    },
    dashboard::data::{Board, Member, Paged, Place, Point, Row, Screen, Setup},
};

const TROUBLED_SHOWN: usize = 5;
const RECENT_EVENTS: usize = 8;
const PICKS_SHOWN: usize = 10;
const REQUESTS_SHOWN: usize = 100;
const CERTIFICATES_SHOWN: usize = 50;
const LONGEST_ROSTER: usize = 1000;

pub async fn board(feed: &Feed, frame: &Frame, place: &Place, pass: &Pass) -> Board {
    let admin = &*feed.admin;
    let mut board = Board {
        now: frame.now,
        place: place.clone(),
        verdict: frame.verdict.clone(),
        setup: Setup {
            version: assets::version().to_owned(),
            proxy_url: admin.listeners.proxy_url(),
            admin_url: admin.listeners.dashboard_url(admin.keyring().admin.is_some()),
            needs_token: admin.access.tokens().are_set(),
            has_lab: admin.lab.is_on(),
            has_nodes: !frame.fleet.nodes.is_empty(),
            is_signed_in: pass.is_signed_in(),
            is_read_only: pass.role != Role::Admin,
        },
        warnings: warnings(admin, pass.role),
        ..Board::default()
    };
    match &place.screen {
        Screen::Overview => fill_overview(feed, &mut board, frame),
        Screen::Pools => {
            board.pools = table::pools(&frame.pools, place);
            let main =
                ListenerView { protocol: Scheme::Http, address: admin.listeners.proxy, pool: None };
            board.listeners = [main].into_iter().chain(admin.proxy.entrances()).collect();
            board.certificates = admin.keyring().certificates.clone();
            board.certificates.sort_by_key(|certificate| certificate.expires_at);
            board.certificates.truncate(CERTIFICATES_SHOWN);
        }
        Screen::Pool(name) => fill_pool(admin, &mut board, frame, name),
        Screen::Server(id) => {
            if let Some(row) = frame.servers().find(|row| row.view.id.as_str() == id) {
                fill_server(feed, &mut board, frame, row);
            }
        }
        Screen::Nodes => board.fleet = frame.fleet.clone(),
        Screen::Requests => {
            let requests = admin.proxy.requests().into_iter().rev();
            board.requests = requests
                .filter(|request| place.admits_request(request))
                .take(REQUESTS_SHOWN)
                .collect();
        }
        Screen::Events => {
            board.events = admin.registry.read_events(|events| {
                table::page(events.filter(|event| admits_event(place, event)).collect(), place)
            });
        }
        Screen::Lab => lab::fill(&mut board, frame, &admin.lab).await,
    }
    board
}

fn fill_overview(feed: &Feed, board: &mut Board, frame: &Frame) {
    let troubled = diagnosis::troubled(frame.servers());
    board.servers.total = troubled.len();
    board.servers.rows = troubled.into_iter().take(TROUBLED_SHOWN).cloned().collect();
    board.latest = frame.latest;
    board.history = lock(&feed.rates).history.clone().into();
    board.flow = flow::branches(&frame.pools);
    board.events = recent_events(&feed.admin, |_| true);
}

fn fill_pool(admin: &Admin, board: &mut Board, frame: &Frame, name: &str) {
    let Some(pool) = frame.pools.iter().find(|pool| pool.row.view.name.as_str() == name) else {
        return;
    };
    let member = |Row { view, .. }: &Row| Member {
        id: view.id.to_string(),
        weight: view.weight,
        backup: view.backup,
        objection: skip_reason(view),
    };
    let picks = admin.registry.picks(&pool.row.view.name).unwrap_or_default();
    board.pool = Some(pool.row.clone());
    board.servers = table::servers(&pool.servers, &board.place);
    board.picks = picks.into_iter().rev().take(PICKS_SHOWN).collect();
    board.roster = pool.servers.iter().take(LONGEST_ROSTER).map(member).collect();
}

fn fill_server(feed: &Feed, board: &mut Board, frame: &Frame, row: &Row) {
    let (id, url) = (&row.view.id, row.view.url.to_string());
    board.server = Some(row.clone());
    board.latest = Point { at: frame.latest.at, figures: row.figures, ..Point::default() };
    board.history = lock(&feed.rates).server_history(id);
    board.probes =
        feed.admin.registry.backend(id).map(|backend| backend.probes()).unwrap_or_default();
    board.opinions = feed.admin.registry.opinions(id);
    board.events = recent_events(&feed.admin, |event| event.kind.server() == Some(id));
    board.stubs = frame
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

fn admits_event(place: &Place, event: &Event) -> bool {
    let is_shown = match place.get("show") {
        "trouble" => event.kind.is_trouble(),
        "edits" => event.kind.is_edit(),
        _ => true,
    };
    is_shown && place.admits(|| format!("{event} {}", event.pool), &[])
}
