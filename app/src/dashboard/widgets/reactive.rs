//! Views that follow signals.
//!
//! A signal remembers every subscriber that it has ever had, until [`Live::sweep`] clears them. A
//! memo's subscribers cannot be cleared, so a short-lived row must not read a long-lived memo.
//!
//! [`Live::sweep`]: crate::dashboard::live::Live::sweep

use std::sync::Arc;

use leptos::{
    prelude::*,
    tachys::{reactive_graph::OwnedView, view::keyed::keyed},
};

/// Redraws whenever a signal that `draw` reads changes. Elements that remain are patched, and keep
/// the focus.
pub fn live_view(draw: impl Fn() -> AnyView + Send + Sync + 'static) -> AnyView {
    let draw: Arc<dyn Fn() -> AnyView + Send + Sync> = Arc::new(draw);
    (move || draw()).into_any()
}

pub fn text(content: impl Fn() -> String + Send + Sync + 'static) -> AnyView {
    let content: Arc<dyn Fn() -> String + Send + Sync> = Arc::new(content);
    (move || content()).into_any()
}

pub fn list(items: impl IntoIterator<Item = AnyView>) -> AnyView {
    items.into_iter().collect::<Vec<_>>().into_any()
}

type Drawing = (String, Box<dyn FnOnce() -> AnyView + Send>);

/// Draws each item once, and keeps its view for as long as its key is in the list.
pub fn each<T: Send + 'static>(
    items: impl Fn() -> Vec<T> + Send + Sync + 'static,
    key: fn(&T) -> String,
    draw: impl Fn(T) -> AnyView + Send + Sync + 'static,
) -> AnyView {
    let draw = Arc::new(draw);
    rows(Box::new(move || {
        let drawing = |item: T| -> Drawing {
            let draw = draw.clone();
            (key(&item), Box::new(move || draw(item)))
        };
        items().into_iter().map(drawing).collect()
    }))
}

/// Replaces `<For>`, whose owner would keep a record of every row that it has ever had.
fn rows(drawings: Box<dyn Fn() -> Vec<Drawing> + Send + Sync>) -> AnyView {
    // On the server, a row must share its request's arena.
    let parent = Owner::current().filter(|_| cfg!(feature = "ssr"));
    let row = move |_, (_, draw): Drawing| {
        let owner = parent.as_ref().map(Owner::child).unwrap_or_default();
        (drop, OwnedView::new_with_owner(owner.with(|| untrack(draw)), owner))
    };
    (move || keyed(drawings(), |drawing: &Drawing| drawing.0.clone(), row.clone())).into_any()
}

/// Draws once each time that `condition` becomes true.
pub fn when(
    condition: impl Fn() -> bool + Send + Sync + 'static,
    draw: impl Fn() -> AnyView + Send + Sync + 'static,
) -> AnyView {
    let holds = Memo::new(move |_| condition());
    each(move || Vec::from_iter(holds.get().then_some(())), |()| String::new(), move |()| draw())
}

/// Follows `find` while it returns a value, and keeps the last value after that.
pub fn latest_or_last<T: Clone + PartialEq + Send + Sync + 'static>(
    first: T,
    find: impl Fn() -> Option<T> + Send + Sync + 'static,
) -> Memo<T> {
    Memo::new(move |last: Option<&T>| find().unwrap_or_else(|| last.unwrap_or(&first).clone()))
}
