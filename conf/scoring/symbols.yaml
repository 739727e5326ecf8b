_target_: mmlearn.SymbolScoring
modulation: gaussian  # or qpsk, 16qam, 64qam, 256qam
symbols: 2000
