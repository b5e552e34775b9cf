//! A time-series chart of the page's history, with the latest value above it.

use std::time::Duration;

use leptos::{ev, prelude::*};
use web_sys::Element;

use super::{list, live_view};
use crate::dashboard::{
    data::{HISTORY_SECONDS, Point},
    format,
    live::Live,
};

const WIDTH: f64 = 900.0;
const HEIGHT: f64 = 300.0;
/// The time axis grows through these spans, so that the first minutes are not a sliver at the edge.
const SPANS: [u32; 5] = [60, 120, 300, 600, HISTORY_SECONDS];

pub struct Chart {
    pub title: &'static str,
    pub headline: fn(&Point) -> String,
    pub unit: fn(f64) -> String,
    /// The axis reaches at least this high.
    pub min_top: f64,
    /// Each series lies on top of those before it, and is filled.
    pub is_stacked: bool,
    pub series: &'static [Series],
}

/// A series' name, its CSS class, and its value at a point.
pub type Series = (&'static str, &'static str, fn(&Point) -> Option<f64>);

pub const LATENCY: Chart = Chart {
    title: "Latency",
    headline: |point| point.figures.millis(0).map_or("–".to_owned(), format::millis),
    unit: format::millis,
    min_top: 1.0,
    is_stacked: false,
    series: &[
        ("p50", "p50", |point| point.figures.millis(0)),
        ("p95", "p95", |point| point.figures.millis(1)),
        ("p99", "p99", |point| point.figures.millis(2)),
    ],
};

/// The points to draw, with the latest at the right edge.
#[derive(PartialEq)]
struct Plot {
    points: Vec<(f64, Point)>,
    seconds: u32,
}

impl Plot {
    fn new(history: &[Point], latest: Point) -> Self {
        let age = |point: &Point| latest.at.since(point.at).as_secs_f64();
        let oldest = history.first().map_or(0.0, age);
        let seconds =
            SPANS.into_iter().find(|&span| f64::from(span) >= oldest).unwrap_or(HISTORY_SECONDS);
        let points = history.iter().filter(|point| point.at < latest.at).chain([&latest]);
        let positioned =
            points.map(|point| (WIDTH * (1.0 - age(point) / f64::from(seconds)), *point));
        Self { points: positioned.filter(|(x, _)| *x >= 0.0).collect(), seconds }
    }

    fn nearest(&self, x: f64) -> Option<(f64, Point)> {
        self.points.iter().copied().min_by(|a, b| (a.0 - x).abs().total_cmp(&(b.0 - x).abs()))
    }
}

impl Chart {
    fn height(&self, series: usize, point: &Point) -> Option<f64> {
        let first = if self.is_stacked { 0 } else { series };
        self.series[first..=series].iter().map(|(_, _, value)| value(point)).sum()
    }

    /// The top of the value axis: a round number that no value exceeds.
    fn top(&self, plot: &Plot) -> f64 {
        let heights =
            plot.points.iter().filter_map(|(_, point)| self.height(self.series.len() - 1, point));
        let highest = heights.fold(self.min_top, f64::max);
        let decade = 10_f64.powf(highest.log10().floor());
        [1.0, 1.2, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0]
            .map(|step| step * decade)
            .into_iter()
            .find(|top| *top >= highest)
            .unwrap_or(10.0 * decade)
    }

    /// The SVG path of a series. The line has gaps where the series has no value, and where it
    /// would only cover the series below.
    fn line(&self, series: usize, plot: &Plot, top: f64) -> String {
        let is_hidden = |point: &Point| {
            self.is_stacked && series > 0 && self.series[series].2(point) == Some(0.0)
        };
        let (mut path, mut is_drawing) = (String::new(), false);
        for (x, point) in &plot.points {
            let coordinates = self
                .height(series, point)
                .filter(|_| !is_hidden(point))
                .map(|height| coordinates(*x, height / top));
            if let Some(coordinates) = &coordinates {
                path += &if is_drawing {
                    format!("L{coordinates}")
                } else {
                    format!("M{coordinates}h0")
                };
            }
            is_drawing = coordinates.is_some();
        }
        path
    }

    fn area(&self, series: usize, plot: &Plot, top: f64) -> String {
        let along = |series: Option<usize>| {
            plot.points.iter().map(move |(x, point)| {
                coordinates(
                    *x,
                    series.and_then(|series| self.height(series, point)).unwrap_or(0.0) / top,
                )
            })
        };
        let corners: Vec<_> =
            along(Some(series)).chain(along(series.checked_sub(1)).rev()).collect();
        if self.is_stacked { format!("M{}", corners.join("L")) } else { String::new() }
    }
}

/// `height` is from 0 to 1.
fn coordinates(x: f64, height: f64) -> String {
    format!("{} {}", x as i32, (HEIGHT * (1.0 - height)) as i32)
}

pub fn chart(live: Live, chart: &'static Chart) -> AnyView {
    let plot = Memo::new(move |_| Plot::new(&live.history.read(), live.latest.get()));
    let top = Memo::new(move |_| chart.top(&plot.read()));
    let cursor = RwSignal::new(None::<f64>);
    let pointed = Memo::new(move |_| plot.read().nearest(cursor.get()?));
    let shown = move || pointed.get().map_or_else(|| live.latest.get(), |(_, point)| point);

    let paths = live_view(move || {
        let path = |(index, series): (usize, &Series)| {
            let (plot, top) = (plot.read(), top.get());
            view! {
                <g class=series.1>
                    <path class="area" d=chart.area(index, &plot, top) />
                    <path d=chart.line(index, &plot, top) />
                </g>
            }
            .into_any()
        };
        list(chart.series.iter().enumerate().map(path))
    });
    let legend = live_view(move || {
        let entry = |(name, class, value): &Series| {
            view! {
                <li class=*class>
                    {*name}" "<b>{value(&shown()).map_or("–".to_owned(), chart.unit)}</b>
                </li>
            }
            .into_any()
        };
        list(chart.series.iter().filter(|series| !series.0.is_empty()).map(entry))
    });
    let point_at = move |event: ev::PointerEvent| {
        let width = event_target::<Element>(&event).client_width().max(1);
        cursor.set(Some(WIDTH * f64::from(event.offset_x()) / f64::from(width)));
    };
    let step = move |event: ev::KeyboardEvent| {
        let by = match &*event.key() {
            "ArrowLeft" => -WIDTH / 30.0,
            "ArrowRight" => WIDTH / 30.0,
            _ => return,
        };
        cursor.set(Some((cursor.get().unwrap_or(WIDTH) + by).clamp(0.0, WIDTH)));
    };
    let moment = move || {
        pointed.get().map_or("now".to_owned(), |(_, point)| {
            format::time_of_day(point.at, live.now.get_untracked(), live.zone.get())
        })
    };
    let span = move || format::duration(Duration::from_secs(plot.read().seconds.into()));
    view! {
        <section class="panel chart" aria-label=chart.title>
            <h2>{chart.title}</h2>
            <div class="reading">
                <p class="headline">{move || (chart.headline)(&shown())}</p>
                <ul class="legend">{legend}</ul>
            </div>
            <div
                class="plot"
                tabindex="0"
                role="img"
                aria-label=move || {
                    format!("{} over the last {}. Arrow keys go through it.", chart.title, span())
                }
                on:pointermove=point_at
                on:keydown=step
                on:pointerleave=move |_| cursor.set(None)
                on:blur=move |_| cursor.set(None)
            >
                <span>{move || (chart.unit)(top.get())}</span>
                <svg viewBox="0 0 900 300" preserveAspectRatio="none" aria-hidden="true">
                    <path class="grid" d="M0 0H900M0 150H900M0 300H900" />
                    {paths}
                    <path
                        class="cursor"
                        d=move || {
                            pointed
                                .get()
                                .map_or(String::new(), |(x, _)| format!("M{} 0V300", x as i32))
                        }
                    />
                </svg>
            </div>
            <p class="axis">
                <span>{move || span() + " ago"}</span>
                <span>{moment}</span>
            </p>
        </section>
    }
    .into_any()
}
