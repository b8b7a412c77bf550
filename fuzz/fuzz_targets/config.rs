#![no_main]

redy_fuzz::target!(redy::fuzz::CONFIG);
