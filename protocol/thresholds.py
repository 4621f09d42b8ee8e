"""The SINR that each code needs. `make thresholds` measures these tables, and writes this file."""

from protocol.messages import CodeLength, CodeRate, SymbolBits

# The least SINR in dB at which the longest code of each rate loses at most one block in fifty, by bits a symbol.
THRESHOLDS_DB: dict[CodeRate, dict[SymbolBits, float]] = {
    "1/2": {2: 1.6, 4: 6.8, 6: 11.4, 8: 15.9},
    "2/3": {2: 3.6, 4: 9.5, 6: 14.5, 8: 19.4},
    "3/4": {2: 4.6, 4: 10.7, 6: 16.0, 8: 21.2},
    "5/6": {2: 5.7, 4: 12.0, 6: 17.6, 8: 22.9},
}
# On average, a shorter code needs this much more.
PENALTY_DB: dict[CodeLength, float] = {576: 0.47, 1152: 0.21, 2304: 0.0}
