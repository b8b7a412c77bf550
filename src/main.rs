//! The `redy` command.

fn main() -> std::process::ExitCode {
    redy::run_command_line()
}
