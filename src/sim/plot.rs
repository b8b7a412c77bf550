//! Line charts as SVG, side by side.

/// The size of one chart, and the edges of the plot within it, in pixels.
const WIDTH: f64 = 460.0;
const HEIGHT: f64 = 340.0;
const LEFT: f64 = 72.0;
const RIGHT: f64 = 436.0;
const TOP: f64 = 60.0;
const BOTTOM: f64 = 290.0;

/// Room for the caption above the charts.
const CAPTION: f64 = 36.0;
const COLUMNS: usize = 2;

/// From Okabe and Ito's palette, which suits colour-blind readers.
const COLOURS: [&str; 3] = ["#0072b2", "#d55e00", "#009e73"];

pub struct Chart {
    pub title: &'static str,
    pub x_label: &'static str,
    pub x_scale: Scale,
    pub y_scale: Scale,
    pub lines: Vec<Line>,
}

#[derive(Clone, Copy)]
pub enum Scale {
    /// Starts at zero.
    Linear,
    /// Leaves out values that are not above zero.
    Log,
}

pub struct Line {
    name: &'static str,
    points: Vec<(f64, f64)>,
    is_reference: bool,
}

impl Line {
    pub fn measured(name: &'static str, points: impl Iterator<Item = (f64, f64)>) -> Self {
        Self { name, points: points.collect(), is_reference: false }
    }

    /// A dashed line at `level`, as wide as this one.
    pub fn reference(&self, name: &'static str, level: f64) -> Self {
        let points = self.points.iter().map(|&(x, _)| (x, level)).collect();
        Self { name, points, is_reference: true }
    }
}

/// A whole SVG document.
pub fn render(caption: &str, charts: &[Chart]) -> String {
    let width = WIDTH * COLUMNS as f64;
    let height = CAPTION + HEIGHT * charts.len().div_ceil(COLUMNS) as f64;
    let mut svg = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#
        ),
        format!(r#"<rect width="{width}" height="{height}" fill="white"/>"#),
        text(width / 2.0, 24.0, r#"text-anchor="middle" font-size="14""#, caption),
    ];
    for (index, chart) in charts.iter().enumerate() {
        let (x, y) = (WIDTH * (index % COLUMNS) as f64, HEIGHT * (index / COLUMNS) as f64);
        svg.push(format!(r#"<g transform="translate({x} {})">"#, CAPTION + y));
        chart.draw(&mut svg);
        svg.push("</g>".to_owned());
    }
    svg.join("\n") + "\n</svg>\n"
}

impl Chart {
    fn draw(&self, svg: &mut Vec<String>) {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let across = Axis::new(self.x_scale, points().map(|point| point.0), LEFT, RIGHT);
        let up = Axis::new(self.y_scale, points().map(|point| point.1), BOTTOM, TOP);

        svg.push(text(LEFT, 24.0, r#"font-weight="bold" font-size="13""#, self.title));
        svg.push(text(
            (LEFT + RIGHT) / 2.0,
            BOTTOM + 38.0,
            r#"text-anchor="middle""#,
            self.x_label,
        ));
        for (x, label) in across.ticks() {
            svg.push(polyline(&[(x, TOP), (x, BOTTOM)], r#"stroke="gainsboro""#));
            svg.push(text(x, BOTTOM + 18.0, r#"text-anchor="middle""#, &label));
        }
        for (y, label) in up.ticks() {
            svg.push(polyline(&[(LEFT, y), (RIGHT, y)], r#"stroke="gainsboro""#));
            svg.push(text(LEFT - 8.0, y + 4.0, r#"text-anchor="end""#, &label));
        }
        for ((line, colour), slot) in self.lines.iter().zip(COLOURS).zip(0..) {
            let dashes = if line.is_reference { "6 4" } else { "none" };
            let style =
                format!(r#"stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
            let place = |&(x, y): &(f64, f64)| across.place(x).zip(up.place(y));
            let points: Vec<_> = line.points.iter().filter_map(place).collect();
            svg.push(polyline(&points, &style));
            for (x, y) in points.iter().filter(|_| !line.is_reference) {
                svg.push(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.5" fill="{colour}"/>"#));
            }
            let legend = LEFT + 125.0 * f64::from(slot);
            svg.push(polyline(&[(legend, 42.0), (legend + 16.0, 42.0)], &style));
            svg.push(text(legend + 22.0, 46.0, "", line.name));
        }
    }
}

/// Maps values to pixels. Its ends are whole numbers of steps: decades, on a log scale.
struct Axis {
    scale: Scale,
    step: f64,
    steps: (i32, i32),
    pixels: (f64, f64),
}

impl Axis {
    fn new(scale: Scale, values: impl Iterator<Item = f64>, from: f64, to: f64) -> Self {
        let range = values.filter(|value| value.is_finite() && *value > 0.0).map(|v| (v, v));
        let (least, most) = range.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or((1.0, 1.0));
        let (step, first, last) = match scale {
            Scale::Linear => {
                let decade = 10f64.powf((most / 6.0).log10().floor());
                let mut round = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
                let step = round.find(|step| most / step <= 6.0).unwrap_or(10.0 * decade);
                (step, 0, (most / step).ceil() as i32)
            }
            Scale::Log => (1.0, least.log10().floor() as i32, most.log10().ceil() as i32),
        };
        Self { scale, step, steps: (first, last.max(first + 1)), pixels: (from, to) }
    }

    fn place(&self, value: f64) -> Option<f64> {
        let steps = match self.scale {
            Scale::Linear => value / self.step,
            Scale::Log => value.log10(),
        };
        steps.is_finite().then(|| self.pixel(steps))
    }

    fn pixel(&self, steps: f64) -> f64 {
        let share = (steps - f64::from(self.steps.0)) / f64::from(self.steps.1 - self.steps.0);
        self.pixels.0 + share * (self.pixels.1 - self.pixels.0)
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        (self.steps.0..=self.steps.1).map(|steps| {
            let (value, exponent) = match self.scale {
                Scale::Linear => (f64::from(steps) * self.step, self.step.log10().floor()),
                Scale::Log => (10f64.powi(steps), f64::from(steps)),
            };
            let decimals = (-exponent).max(0.0) as usize;
            (self.pixel(steps.into()), format!("{value:.decimals$}"))
        })
    }
}

fn polyline(points: &[(f64, f64)], style: &str) -> String {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(r#"<polyline points="{}" fill="none" {style}/>"#, points.join(" "))
}

fn text(x: f64, y: f64, style: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x:.1}" y="{y:.1}" {style}>{content}</text>"#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_axis_covers_its_values_with_round_ticks() {
        for (scale, values, expected) in [
            (Scale::Linear, &[3.0, 47.0][..], "0 10 20 30 40 50"),
            (Scale::Linear, &[0.07], "0.00 0.02 0.04 0.06 0.08"),
            (Scale::Log, &[0.0, 0.004, 2.0], "0.001 0.01 0.1 1 10"),
            (Scale::Log, &[], "1 10"),
        ] {
            let axis = Axis::new(scale, values.iter().copied(), 0.0, 100.0);
            let labels: Vec<_> = axis.ticks().map(|(_, label)| label).collect();
            assert_eq!(labels.join(" "), expected);
        }
    }

    #[test]
    fn points_are_placed_or_left_out_and_text_stays_text() {
        let line = Line::measured("a", [(0.0, 1.0), (3.0, 0.0), (5.0, 100.0)].into_iter());
        let (x_scale, y_scale) = (Scale::Linear, Scale::Log);
        let chart = Chart { title: "", x_label: "", x_scale, y_scale, lines: vec![line] };
        let svg = render("<b> & c", &[chart]);
        assert!(svg.contains(r#"points="72.0,290.0 436.0,60.0""#), "{svg}");
        assert!(svg.contains(">&lt;b> &amp; c<"), "{svg}");
    }
}
