package cli

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Quote returns a name as it is if that is safe to print and cannot be taken for
// a quoted one. Otherwise it returns a Go string literal, which keeps every byte.
func Quote(name string) string {
	if name == "" || name[0] == '"' || name != strings.TrimSpace(name) || !printable(name) {
		return strconv.Quote(name)
	}
	return name
}

// Escape returns a message as one line, with nothing in it that a terminal would act on.
func Escape(text string) string {
	text = strings.ReplaceAll(strings.TrimSpace(text), "\n", "; ")
	if printable(text) {
		return text
	}
	quoted := strconv.Quote(text)
	return strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(quoted[1 : len(quoted)-1])
}

func printable(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) })
}

func oneLine(err error) string { return Escape(err.Error()) }
