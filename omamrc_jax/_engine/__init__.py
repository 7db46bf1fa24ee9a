"""The engine, which draws frames, plays them and tallies them. It knows no option and no strategy."""
