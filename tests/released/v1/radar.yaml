# Element gains learnt by torchsbl calibrate from 2 scenes.
# A common gain cannot be told from an echo's amplitude, nor a phase ramp from a boresight error,
# so neither is corrected.
format_version: 1
tx_gains:
- 0.998209642+0.00171718508j
- 1.00023331-0.00344134283j
- 1.001551+0.00172293311j
rx_gains:
- 0.999285874+0.000382275645j
- 1.0027096-0.00341602969j
- 1.00094663+0.00567134868j
- 0.997041239-0.00263387784j
