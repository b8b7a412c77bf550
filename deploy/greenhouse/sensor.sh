#!/bin/sh
# A greenhouse that warms by half a degree each second, and cools as fast while its fan is on.
tenths=290
while sleep 1; do
    fan=$(mosquitto_sub -h mosquitto -t greenhouse/fan/set -C 1 -W 1 2>/dev/null)
    if [ "$fan" = on ]; then
        tenths=$((tenths > 200 ? tenths - 5 : tenths))
    else
        tenths=$((tenths < 400 ? tenths + 5 : tenths))
    fi
    mosquitto_pub -h mosquitto -t greenhouse/air -m "$((tenths / 10)).$((tenths % 10))"
done
