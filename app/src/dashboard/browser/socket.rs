//! The page's end of `/ws`.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use leptos::prelude::*;
use wasm_bindgen::{JsCast, JsValue, closure::Closure};
use web_sys::{MessageEvent, WebSocket};

use super::address::address;
use crate::dashboard::{
    data::Changes,
    live::{ConnectionState, Live},
};

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The server sends several messages a second, so this many silent checks mean that it is gone.
const MAX_SILENT_CHECKS: u32 = 6;

struct Connection {
    socket: WebSocket,
    _handlers: [Closure<dyn Fn(JsValue)>; 3],
}

thread_local! {
    static CONNECTION: RefCell<Option<Connection>> = const { RefCell::new(None) };
    static SILENT_CHECKS: Cell<u32> = const { Cell::new(0) };
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.socket.set_onopen(None);
        self.socket.set_onmessage(None);
        self.socket.set_onclose(None);
        let _ = self.socket.close();
    }
}

pub fn keep_open(live: Live) {
    CONNECTION.set(connect(live));
    let check = move || {
        let is_closed = CONNECTION.with_borrow(|open| {
            open.as_ref().is_none_or(|open| open.socket.ready_state() == WebSocket::CLOSED)
        });
        SILENT_CHECKS.set(SILENT_CHECKS.get() + 1);
        if is_closed || SILENT_CHECKS.get() >= MAX_SILENT_CHECKS {
            set_connection(live, ConnectionState::Lost);
            if is_closed {
                super::api::reload_if_signed_out();
            }
            CONNECTION.set(connect(live));
        }
    };
    set_interval(check, CHECK_INTERVAL);
}

pub fn send_address() {
    CONNECTION.with_borrow(|open| {
        if let Some(open) =
            open.as_ref().filter(|open| open.socket.ready_state() == WebSocket::OPEN)
        {
            let _ = open.socket.send_with_str(&address());
        }
    });
}

fn connect(live: Live) -> Option<Connection> {
    SILENT_CHECKS.set(0);
    let (origin, asked) = (location().origin().ok()?.replacen("http", "ws", 1), address());
    let page: String = form_urlencoded::byte_serialize(asked.as_bytes()).collect();
    let socket = WebSocket::new(&format!("{origin}/ws?page={page}")).ok()?;
    let handlers = [
        Closure::new(move |_| {
            if address() != asked {
                send_address();
            }
        }),
        Closure::new(move |event: JsValue| {
            receive(
                live,
                &event.unchecked_into::<MessageEvent>().data().as_string().unwrap_or_default(),
            )
        }),
        Closure::new(move |_| set_connection(live, ConnectionState::Lost)),
    ];
    let [open, message, close] =
        handlers.each_ref().map(|handler| Some(handler.as_ref().unchecked_ref()));
    socket.set_onopen(open);
    socket.set_onmessage(message);
    socket.set_onclose(close);
    Some(Connection { socket, _handlers: handlers })
}

fn receive(live: Live, text: &str) {
    SILENT_CHECKS.set(0);
    let is_same_version = |changes: &Changes| {
        changes
            .setup
            .as_ref()
            .is_none_or(|(setup,)| setup.version == live.setup.read_untracked().version)
    };
    match serde_json::from_str(text).ok().filter(is_same_version) {
        Some(changes) => {
            live.receive(changes);
            set_connection(live, ConnectionState::Live);
        }
        // The balancer has been upgraded, so load its version of the dashboard.
        None if live.connection.get_untracked() == ConnectionState::Lost => {
            drop(location().reload())
        }
        None => {}
    }
}

fn set_connection(live: Live, connection: ConnectionState) {
    if live.connection.get_untracked() != connection {
        live.connection.set(connection);
    }
}
