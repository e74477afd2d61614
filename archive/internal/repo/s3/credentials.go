package s3

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/scout-archive/scout/internal/config"
)

const (
	keyID     = "AWS_ACCESS_KEY_ID"
	keySecret = "AWS_SECRET_ACCESS_KEY"
	keyToken  = "AWS_SESSION_TOKEN"
)

var errNoKeys = errors.New("no credentials")

// keys sign requests. The token is empty unless they are those of a session.
type keys struct{ id, secret, token string }

// loadKeys reads a file, or the environment if there is none.
func loadKeys(file string) (keys, error) {
	get, source := os.Getenv, "the environment, and there is no credentials_file"
	if file != "" {
		values, err := readCredentials(file)
		if err != nil {
			return keys{}, fmt.Errorf("credentials_file %s: %w", file, err)
		}
		get, source = func(key string) string { return values[key] }, file
	}
	if get(keyID) == "" || get(keySecret) == "" {
		return keys{}, fmt.Errorf("%w in %s; set %s and %s", errNoKeys, source, keyID, keySecret)
	}
	return keys{id: get(keyID), secret: get(keySecret), token: get(keyToken)}, nil
}

func readCredentials(file string) (map[string]string, error) {
	raw, err := readSmallFile(file)
	if err != nil {
		return nil, err
	}
	return parseCredentials(raw)
}

// readSmallFile reads a little more than a configuration may hold. Its errors leave the name to the caller.
func readSmallFile(file string) ([]byte, error) {
	f, err := os.Open(file)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, config.MaxRawSize+1))
}

// parseCredentials reads NAME=VALUE lines, as in a shell's environment file or
// an AWS credentials file with one profile. Its errors never quote a value.
func parseCredentials(raw []byte) (map[string]string, error) {
	text, err := config.Text(raw)
	if err != nil {
		return nil, err
	}
	values := map[string]string{}
	for i, line := range strings.Split(string(text), "\n") {
		name, value, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(line), "export "), "=")
		name = strings.ToUpper(strings.TrimSpace(name))
		if name != keyID && name != keySecret && name != keyToken {
			continue
		}
		if _, again := values[name]; again {
			return nil, fmt.Errorf("line %d: %s is given twice; keep one profile in the file", i+1, name)
		}
		values[name] = strings.Trim(strings.TrimSpace(value), `"'`)
	}
	return values, nil
}
