package cli

import (
	"math"
	"os"
	"regexp"
	"strings"

	"github.com/mattn/go-runewidth"
	"golang.org/x/term"
)

// Columns and Rows are the size of the screen that text must fit when no other is known.
const (
	Columns = 80
	Rows    = 24
)

// Unbounded is the width of an output that is no terminal. No text is too wide for it.
const Unbounded = math.MaxInt32

const ellipsis = "..."

var colourCode = regexp.MustCompile("\x1b\\[[0-9;]*m")

// ScreenSize returns the size of the terminal at standard output, or else Columns and Rows.
func ScreenSize() (columns, rows int) {
	columns, rows, err := term.GetSize(int(os.Stdout.Fd()))
	if err != nil || columns < 1 || rows < 1 {
		return Columns, Rows
	}
	return columns, rows
}

// OutputWidth returns the columns of the terminal at standard output, or else Unbounded.
func OutputWidth() int {
	if !IsTerminal(os.Stdout) {
		return Unbounded
	}
	columns, _ := ScreenSize()
	return columns
}

func uncoloured(text string) string {
	if !strings.Contains(text, "\x1b") {
		return text
	}
	return colourCode.ReplaceAllString(text, "")
}

// Width returns how many columns a line takes. Some characters take two, and colours none.
func Width(line string) int { return runewidth.StringWidth(uncoloured(line)) }

// clip cuts the end off a line that is too wide, which then loses its colours.
func clip(line string, width int) string {
	if Width(line) <= width {
		return line
	}
	return runewidth.Truncate(uncoloured(line), width, ellipsis[:min(max(width, 0), len(ellipsis))])
}

// clipMiddle is clip for the middle of a name: paths and hosts differ most at their ends.
func clipMiddle(name string, width int) string {
	if Width(name) <= width || width < 2*len(ellipsis) {
		return clip(name, width)
	}
	name = uncoloured(name)
	head := runewidth.Truncate(name, (width-len(ellipsis))/3, "") + ellipsis
	return head + runewidth.TruncateLeft(name, Width(name)-width+Width(head), "")
}

// wrap breaks text into lines at its spaces. A word that is too wide has a line to itself.
func wrap(text string, width int) (lines []string) {
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && Width(lines[last])+1+Width(word) <= width {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}

// Fold breaks text into lines at its spaces, and within a word that is too wide for a line.
func Fold(text string, width int) (lines []string) {
	if Width(text) <= width {
		return []string{text}
	}
	for _, line := range wrap(text, width) {
		if Width(line) > width {
			line = runewidth.Wrap(uncoloured(line), max(width, 2)) // some characters take two columns
		}
		lines = append(lines, strings.Split(line, "\n")...)
	}
	return lines
}
