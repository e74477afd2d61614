package main

import (
	"errors"
	"os"
	"os/exec"
	"strings"
)

// command returns the unit's ExecStart.
func (u unit) command() (*exec.Cmd, error) {
	text, err := u.text()
	if err != nil {
		return nil, err
	}
	if !strings.Contains(text, "\nType=notify\n") {
		return nil, errors.New("it does not report readiness")
	}
	env, start := map[string]string{"PATH": os.Getenv("PATH")}, ""
	for line := range strings.Lines(text) {
		switch key, value, _ := strings.Cut(strings.TrimSpace(line), "="); key {
		case "Environment":
			assign(env, value)
		case "EnvironmentFile":
			settings, err := os.ReadFile(strings.TrimPrefix(value, "-"))
			if err != nil && !strings.HasPrefix(value, "-") {
				return nil, err
			}
			assign(env, string(settings))
		case "ExecStart":
			start = value
		}
	}
	args := expand(start, env)
	cmd := exec.Command(args[0], args[1:]...)
	for name, value := range env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	return cmd, nil
}

// text returns the unit's file, with its specifiers replaced.
func (u unit) text() (string, error) {
	prefix, instance, _ := strings.Cut(string(u), "@")
	host, hostErr := os.Hostname()
	text, err := os.ReadFile("/lib/systemd/system/" + strings.TrimSuffix(string(u), instance) + ".service")
	return strings.NewReplacer("%i", instance, "%p", prefix, "%H", host).Replace(string(text)), errors.Join(err, hostErr)
}

func assign(env map[string]string, lines string) {
	for line := range strings.Lines(lines) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), "="); ok && !strings.HasPrefix(name, "#") {
			env[name] = strings.Trim(value, `"`)
		}
	}
}

// expand makes one argument of ${NAME}, and any number of $NAME.
func expand(line string, env map[string]string) (args []string) {
	for word := range strings.FieldsSeq(line) {
		if name, ok := strings.CutPrefix(word, "$"); ok && !strings.HasPrefix(name, "{") {
			args = append(args, strings.Fields(env[name])...)
		} else {
			args = append(args, os.Expand(word, func(name string) string { return env[name] }))
		}
	}
	return args
}
