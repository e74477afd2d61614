package cli

import (
	"os"

	"golang.org/x/term"
)

// A Colour marks text on standard output. It never says what the words do not.
type Colour string

// The colours, as parameters of the terminal's escape sequence.
const (
	Plain  Colour = ""
	Bold   Colour = "1"
	Red    Colour = "1;31"
	Green  Colour = "32"
	Yellow Colour = "33"
	Cyan   Colour = "36"
)

const reset = "\x1b[0m"

var coloured bool

// EnableColour turns colours on if standard output is a terminal, unless NO_COLOR is set.
func EnableColour() { coloured = IsTerminal(os.Stdout) && os.Getenv("NO_COLOR") == "" }

// IsTerminal reports whether f is a terminal that understands escape sequences.
func IsTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb" }

// Of returns text in the colour, if colours are on.
func (c Colour) Of(text string) string {
	if !coloured || c == Plain || text == "" {
		return text
	}
	return "\x1b[" + string(c) + "m" + text + reset
}
