package filelist

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"strings"
)

// An Algorithm is a kind of digest, spelt as flags and the configuration have it.
type Algorithm string

// The algorithms that a manifest may use.
const (
	BLAKE3 Algorithm = "blake3"
	SHA256 Algorithm = "sha256"
	MD5    Algorithm = "md5"
)

// A Sum is a line of a manifest. If Refused is set, only Place is.
type Sum struct {
	Entry
	// Algorithm is empty for 32 bytes with no tag, which sha256sum and b3sum write alike.
	Algorithm Algorithm
	Digest    []byte
}

var (
	// taggedForm is what --tag and openssl write. A name may hold ") = " too, so the last one counts.
	taggedForm = regexp.MustCompile(`(?s)^([A-Za-z][A-Za-z0-9/-]*) ?\((.*)\) ?= ?([0-9A-Za-z+/=]*)[ \t]*$`)
	tags       = map[string]Algorithm{"BLAKE3": BLAKE3, "SHA256": SHA256, "SHA2-256": SHA256, "SHA-256": SHA256, "MD5": MD5}
	hexDigits  = map[Algorithm]int{BLAKE3: 64, SHA256: 64, MD5: 32}
	otherSums  = map[int]string{40: "SHA-1", 56: "SHA-224", 96: "SHA-384", 128: "SHA-512 or BLAKE2"}

	escaper = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`)
	escapes = map[byte]byte{'\\': '\\', 'n': '\n', 'r': '\r'}

	errNotASum = errors.New("it is not a digest and a name, as sha256sum, md5sum and b3sum write them")
)

// SumLine returns a line of a manifest as sha256sum writes it, with its LF, or if nul is set, its NUL.
func SumLine(digest []byte, name string, nul bool) string {
	if nul {
		return fmt.Sprintf("%x  %s\x00", digest, name)
	}
	if strings.ContainsAny(name, "\\\n\r") {
		return fmt.Sprintf("\\%x  %s\n", digest, escaper.Replace(name))
	}
	return fmt.Sprintf("%x  %s\n", digest, name)
}

// Sums yields the lines of a manifest, in the forms that sha256sum -c reads:
//
//	DIGEST  NAME
//	DIGEST *NAME
//	DIGEST NAME
//	SHA256 (NAME) = DIGEST
//
// If a line starts with a backslash, its name has the escapes \\, \n and \r. Lines that start
// with # are skipped. An error means that no more can be read, and comes last.
func Sums(r io.Reader, o Options) iter.Seq2[Sum, error] {
	return func(yield func(Sum, error) bool) {
		m := &manifest{Options: o}
		for l, err := range lines(r, o.NUL, m.namesFile) {
			if err != nil {
				yield(Sum{}, err)
				return
			}
			if strings.HasPrefix(l.text, "#") || strings.TrimSpace(l.text) == "" {
				continue
			}
			if !yield(m.read(l), nil) {
				return
			}
		}
	}
}

// A manifest is one that is being read.
type manifest struct {
	Options
	// As in sha256sum, the first line without a tag shows whether the names follow a mark
	// of text or binary. If not, a space or a star before a later name is part of it.
	started, unmarked bool
}

// A writtenSum is the parts of a line.
type writtenSum struct {
	tag, digest, name string
	escaped           bool
}

func (m *manifest) namesFile(l line) bool {
	w, err := m.split(l)
	return err == nil && slices.ContainsFunc(m.readings(l, w), m.exists)
}

func (m *manifest) read(l line) Sum {
	var sum Sum
	w, err := m.split(l)
	if err == nil {
		sum.Algorithm, sum.Digest, err = w.parseDigest()
	}
	if err == nil {
		sum.Entry = m.choose(l, m.readings(l, w))
	}
	if len(sum.Name) > maxName {
		err = errLong
	}
	if err != nil {
		sum.Refused = l.fault(err)
	}
	if sum.Refused != nil {
		return Sum{Entry: Entry{Place: l.Place, Refused: sum.Refused}}
	}
	return sum
}

func (m *manifest) readings(l line, w writtenSum) []string {
	l.mark = "" // it stood before the digest
	if w.tag != "" {
		l.cr = "" // it stood after the digest
	}
	names := l.readings(w.name)
	// sha256sum never quotes, so in a manifest a name that exists as it is written means itself.
	if names[0] != w.name && (w.escaped || m.exists(w.name)) {
		return names[1:]
	}
	return names
}

func (m *manifest) split(l line) (w writtenSum, err error) {
	var text string
	text, w.escaped = strings.CutPrefix(strings.TrimLeft(l.text, " \t"), `\`)
	tagged := taggedForm.FindStringSubmatch(text)
	// In "DIGEST (a) = b", with one space, the name only looks like the end of a tagged line.
	if tagged != nil && len(tagged[1]) < hexDigits[MD5] {
		w.tag, w.name, w.digest = tagged[1], tagged[2], tagged[3]
	} else {
		w.digest, w.name = m.splitUntagged(text)
	}
	if w.name == "" {
		return w, errNotASum
	}
	if w.escaped {
		w.name, err = unescape(w.name)
	}
	return w, err
}

func (m *manifest) splitUntagged(text string) (digest, name string) {
	end := strings.IndexAny(text, " \t")
	if end < 0 || strings.Trim(text[:end], "0123456789abcdefABCDEF") != "" {
		return "", ""
	}
	digest, name = text[:end], text[end+1:]
	marked := strings.HasPrefix(name, " ") || strings.HasPrefix(name, "*")
	if !m.started && len(digest) >= hexDigits[MD5] {
		m.started, m.unmarked = true, !marked
	}
	if marked && !m.unmarked {
		name = name[1:]
	}
	return digest, name
}

func unescape(text string) (string, error) {
	var name strings.Builder
	for {
		before, after, found := strings.Cut(text, `\`)
		name.WriteString(before)
		if !found {
			return name.String(), nil
		}
		if after == "" || escapes[after[0]] == 0 {
			return "", errors.New(`it starts with a backslash, so each one in its name must be part of \\, \n or \r`)
		}
		name.WriteByte(escapes[after[0]])
		text = after[1:]
	}
}

func (w writtenSum) parseDigest() (Algorithm, []byte, error) {
	algorithm, digits := tags[strings.ToUpper(w.tag)], len(w.digest)
	switch {
	case w.tag != "" && algorithm == "":
		return "", nil, fmt.Errorf("its digest is %s; only SHA-256, BLAKE3 and MD5 can be checked", w.tag)
	case w.tag != "" && digits != hexDigits[algorithm]:
		return "", nil, fmt.Errorf("its digest has %d digits, but one of %s has %d, in hexadecimal", digits, w.tag, hexDigits[algorithm])
	case digits == hexDigits[MD5]:
		algorithm = MD5
	case otherSums[digits] != "":
		return "", nil, fmt.Errorf("its digest has %d digits, like %s; only SHA-256, BLAKE3 and MD5 can be checked", digits, otherSums[digits])
	case digits != hexDigits[SHA256]:
		return "", nil, fmt.Errorf("its digest has %d digits, but SHA-256 and BLAKE3 have 64, and MD5 has 32", digits)
	}
	digest, err := hex.DecodeString(w.digest)
	if err != nil {
		return "", nil, errors.New("its digest is not hexadecimal")
	}
	return algorithm, digest, nil
}
