"""Slopes along lines through x: at a given step, or at one found from the function itself.

The modules here use these terms.

- A *line* passes through x along one direction. An *entry* is one output's derivative along it.
- A *rung* is a pair of points on a line. A *ladder* is four or five rungs, each about twice as far
  from x as the one before, and its *top* is its longest step.
- A *window* is the top two or more rungs, from which one slope is extrapolated.
- An *octave* is a factor of two in the step. A ladder's *level* counts the octaves by which it is
  longer than the line's first ladder.
- A *round* is one batch of evaluations: a ladder on each line that is not finished.
- A ladder is *rough* if its Taylor terms do not fall from rung to rung, and *smooth* if they do.
- The *probe* is five points very close to x, which measure the noise.
- A *twin* is a point very close to another. The two give the *local* slope there.
- The *trend* is the slope across many jumps, and an entry that has those is *jumpy*.
- A *brief* round has only the top two rungs.
- The *reach* of a variable is the larger of its size and 1.
- A *deviation* is a standard deviation of the function's values.
"""
