//! Arithmetic that mixes whole and fractional numbers.
//!
//! CEL's own operators refuse to mix them, but a sensor that sends `21.5` also sends `21`.

use cel::common::ast::operators;
use cel::{Context, ExecutionError, ResolveResult, Value};

/// The longest text that `+` may produce. No other operation can make a value grow.
const MAX_TEXT: usize = 8192;

struct Operator {
    /// Its name in a parsed expression.
    parsed: &'static str,
    /// The name of the function that replaces it.
    symbol: &'static str,
    whole: fn(i64, i64) -> Option<i64>,
    fractional: fn(f64, f64) -> f64,
}

const OPERATORS: &[Operator] = &[
    Operator {
        parsed: operators::ADD,
        symbol: "+",
        whole: i64::checked_add,
        fractional: |a, b| a + b,
    },
    Operator {
        parsed: operators::SUBSTRACT,
        symbol: "-",
        whole: i64::checked_sub,
        fractional: |a, b| a - b,
    },
    Operator {
        parsed: operators::MULTIPLY,
        symbol: "*",
        whole: i64::checked_mul,
        fractional: |a, b| a * b,
    },
    Operator {
        parsed: operators::DIVIDE,
        symbol: "/",
        whole: |_, _| None,
        fractional: |a, b| a / b,
    },
    Operator {
        parsed: operators::MODULO,
        symbol: "%",
        whole: i64::checked_rem,
        fractional: |a, b| a % b,
    },
];

/// The function that stands in for one of CEL's operators, if any does.
pub fn stand_in(parsed: &str) -> Option<&'static str> {
    OPERATORS.iter().find(|operator| operator.parsed == parsed).map(|operator| operator.symbol)
}

pub fn declare(context: &mut Context) {
    for operator in OPERATORS {
        context
            .add_function(operator.symbol, |a: Value, b: Value| operator.apply(&a, &b))
            .expect("CEL has no function by such a name");
    }
}

impl Operator {
    fn apply(&self, a: &Value, b: &Value) -> ResolveResult {
        let fail = |problem: &str| Err(ExecutionError::function_error(self.symbol, problem));
        match (a, b) {
            (Value::String(a), Value::String(b)) if self.parsed == operators::ADD => {
                let fits = a.len() + b.len() <= MAX_TEXT;
                return if fits {
                    Ok(format!("{a}{b}").into())
                } else {
                    fail("the text is too long")
                };
            }
            (&Value::Int(a), &Value::Int(b)) => {
                if let Some(result) = (self.whole)(a, b) {
                    return Ok(Value::Int(result));
                }
            }
            _ => {}
        }
        match number(a).zip(number(b)).map(|(a, b)| (self.fractional)(a, b)) {
            Some(result) if result.is_finite() => Ok(Value::Float(result)),
            Some(_) => fail("the result is not a finite number"),
            None => fail(&format!("it needs numbers, not {} and {}", a.type_of(), b.type_of())),
        }
    }
}

fn number(value: &Value) -> Option<f64> {
    match *value {
        Value::Int(number) => Some(number as f64),
        Value::UInt(number) => Some(number as f64),
        Value::Float(number) => Some(number),
        _ => None,
    }
}
