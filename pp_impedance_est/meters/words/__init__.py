"""Interprets the words of a meter export, and holds the options and limits of one read.

1. `context` checks the user's options, and then collects faults, warnings and notes. `limits`
   bounds the size of the input.
2. `vocabulary` lists the known words and units, and `obis` translates OBIS codes into them.
3. `headers` parses a header into a `Role`, such as time or meter, or a `Quantity`. `unknown` finds
   the unknown words that this took for part of a meter's name.
4. `dates` parses the text of a time.
5. `unused` records the numbers that were not read, and `hints` words the options that would settle
   them.
"""
