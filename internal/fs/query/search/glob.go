package search

import (
	"bytes"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Glob is a shell pattern for one name, as in fnmatch(3) with no flags. The
// standard library's lacks [!a] and [[:alpha:]], and refuses a lone bracket.
type Glob struct {
	Pattern string
	// Bytes makes each byte a character, as in the C locale. So does a name or a
	// pattern that is not UTF-8.
	Bytes bool
}

// A Matcher is a Glob that is ready for use.
type Matcher struct {
	narrow, wide []token // wide is nil if all names go by bytes
	// needle is plain text that every match contains.
	needle []byte
}

// A token matches any run of characters, or one for which accepts is true.
type token struct {
	star    bool
	accepts func(rune) bool
}

// Compile never fails: every string is a pattern.
func (g Glob) Compile() *Matcher {
	m := &Matcher{narrow: tokens(characters([]byte(g.Pattern)), false)}
	if !g.Bytes && utf8.ValidString(g.Pattern) {
		m.wide = tokens([]rune(g.Pattern), true)
	}
	plain := g.Pattern
	if i := strings.IndexAny(plain, `[\`); i >= 0 {
		plain = plain[:i]
	}
	for run := range strings.FieldsFuncSeq(plain, func(r rune) bool { return r == '*' || r == '?' }) {
		if len(run) > len(m.needle) {
			m.needle = []byte(run)
		}
	}
	return m
}

func characters(p []byte) []rune {
	out := make([]rune, len(p))
	for i, b := range p {
		out[i] = rune(b)
	}
	return out
}

func tokens(p []rune, wide bool) (out []token) {
	for len(p) > 0 {
		c := p[0]
		t := token{accepts: func(r rune) bool { return r == c }}
		p = p[1:]
		switch {
		case c == '*':
			t.star = true
		case c == '?':
			t.accepts = func(rune) bool { return true }
		case c == '\\' && len(p) == 0:
			c = -1 // nothing matches
		case c == '\\':
			c, p = p[0], p[1:]
		case c == '[':
			if accepts, rest, closed := bracket(p, wide); closed {
				t.accepts, p = accepts, rest
			}
		}
		out = append(out, t)
	}
	return out
}

var classes = map[string]func(rune) bool{
	"alpha": unicode.IsLetter, "upper": unicode.IsUpper, "lower": unicode.IsLower, "space": unicode.IsSpace,
	"cntrl": unicode.IsControl, "print": unicode.IsPrint,
	"digit":  func(r rune) bool { return '0' <= r && r <= '9' },
	"xdigit": func(r rune) bool { return unicode.Is(unicode.ASCII_Hex_Digit, r) },
	"alnum":  func(r rune) bool { return unicode.IsLetter(r) || unicode.IsDigit(r) },
	"blank":  func(r rune) bool { return r == ' ' || r == '\t' },
	"graph":  func(r rune) bool { return unicode.IsPrint(r) && r != ' ' },
	"punct":  func(r rune) bool { return unicode.IsPunct(r) || unicode.IsSymbol(r) },
}

// bracket reads what follows an opening bracket.
func bracket(p []rune, wide bool) (accepts func(rune) bool, rest []rune, closed bool) {
	negated := len(p) > 0 && (p[0] == '!' || p[0] == '^')
	if negated {
		p = p[1:]
	}
	var members []func(rune) bool
	for len(p) > 0 && (p[0] != ']' || members == nil) {
		var member func(rune) bool
		member, p = bracketMember(p, wide)
		members = append(members, member)
	}
	if len(p) == 0 {
		return nil, nil, false
	}
	return func(r rune) bool {
		for _, member := range members {
			if member(r) {
				return !negated
			}
		}
		return negated
	}, p[1:], true
}

func bracketMember(p []rune, wide bool) (accepts func(rune) bool, rest []rune) {
	if text, ok := strings.CutPrefix(string(p[:min(len(p), len("[:xdigit:]"))]), "[:"); ok {
		if name, _, ok := strings.Cut(text, ":]"); ok && classes[name] != nil {
			return func(r rune) bool { return (wide || r < utf8.RuneSelf) && classes[name](r) }, p[len(name)+4:]
		}
	}
	lo, p := unescape(p)
	hi := lo
	if len(p) >= 2 && p[0] == '-' && p[1] != ']' {
		hi, p = unescape(p[1:])
	}
	return func(r rune) bool { return lo <= r && r <= hi }, p
}

func unescape(p []rune) (rune, []rune) {
	if p[0] == '\\' && len(p) > 1 {
		p = p[1:]
	}
	return p[0], p[1:]
}

// Match reports whether a whole name fits the pattern.
func (m *Matcher) Match(name []byte) bool {
	if !bytes.Contains(name, m.needle) {
		return false
	}
	if m.wide != nil && utf8.Valid(name) {
		return match(m.wide, name, utf8.DecodeRune)
	}
	return match(m.narrow, name, func(p []byte) (rune, int) { return rune(p[0]), 1 })
}

// match goes back only to the last star, so it takes no more than the product of the lengths.
func match(pattern []token, name []byte, next func([]byte) (rune, int)) bool {
	star, resume := -1, 0
	for t, at := 0, 0; t < len(pattern) || at < len(name); {
		if t < len(pattern) && pattern[t].star {
			star, resume, t = t, at, t+1
			continue
		}
		if t < len(pattern) && at < len(name) {
			if r, size := next(name[at:]); pattern[t].accepts(r) {
				t, at = t+1, at+size
				continue
			}
		}
		if star < 0 || resume == len(name) {
			return false
		}
		_, size := next(name[resume:])
		resume += size
		t, at = star+1, resume
	}
	return true
}
