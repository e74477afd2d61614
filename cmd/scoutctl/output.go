package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"syscall"
	"unicode/utf8"

	"github.com/spf13/cobra"
)

// A printer writes results, as text or as JSON.
type printer struct {
	*bufio.Writer
	json bool
}

func textPrinter() *printer { return &printer{Writer: bufio.NewWriterSize(os.Stdout, 64<<10)} }

// newPrinter gives a command the flag --json.
func newPrinter(cmd *cobra.Command) *printer {
	p := textPrinter()
	cmd.Flags().BoolVar(&p.json, "json", false, "print one JSON object a line")
	return p
}

// print writes one result. Its String is the text form, and its fields are the JSON.
func (p *printer) print(result fmt.Stringer) error {
	if !p.json {
		_, err := fmt.Fprintln(p, result)
		return err
	}
	encoder := json.NewEncoder(p)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

// finish flushes, and returns the command's error. A reader that has seen enough is no failure.
func (p *printer) finish(err error) error {
	flushErr := p.Flush()
	switch {
	case errors.Is(flushErr, syscall.EPIPE):
		return nil
	case flushErr != nil:
		return flushErr
	}
	return err
}

// jsonPath is a path that survives JSON, which would replace bytes that are not UTF-8.
type jsonPath struct {
	Path  string `json:"path"`
	Exact []byte `json:"path_base64,omitempty"`
}

func newJSONPath(path string) jsonPath {
	if utf8.ValidString(path) {
		return jsonPath{Path: path}
	}
	return jsonPath{path, []byte(path)}
}
