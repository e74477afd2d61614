package cli

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/scout-archive/scout/internal/config"
)

// Quote returns a name as it is if that is safe to print and cannot be taken for
// a quoted one. Otherwise it returns a Go string literal, which keeps every byte.
func Quote(name string) string {
	if name == "" || name[0] == '"' || !printable(name) {
		return strconv.Quote(name)
	}
	return name
}

func printable(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) })
}

// oneLine joins the lines of an error, and escapes what a terminal would act on.
func oneLine(err error) string {
	text := strings.ReplaceAll(strings.TrimSpace(err.Error()), "\n", "; ")
	if printable(text) {
		return text
	}
	quoted := strconv.Quote(text)
	return strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(quoted[1 : len(quoted)-1])
}

// Size is a flag that takes a positive number of bytes, such as 512M. It is 0 if not given.
type Size int64

// Set implements pflag.Value.
func (s *Size) Set(text string) error {
	n, err := config.ParseSize(text)
	if err != nil {
		return err
	}
	if n == 0 {
		return errors.New("a size must be more than 0")
	}
	*s = Size(n)
	return nil
}

func (s *Size) String() string {
	if *s == 0 {
		return "0"
	}
	return config.FormatSize(int64(*s))
}

// Type implements pflag.Value.
func (*Size) Type() string { return "size" }

// Count returns a number with its noun, which gains an s unless the number is 1.
func Count(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
