package rvps

import (
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"

	"github.com/rvctl/rvctl/internal/input"
)

// formatVersion is the only version that a message or a record has had.
const formatVersion = "0.1.0"

// A Message registers values:
//
//	{"version":"0.1.0","type":"sample","payload":"eyJzdm4iOlsiMSJdfQ=="}
//
// The payload of the type "sample" is base64 of a JSON object of names and values.
type Message struct {
	Version string `json:"version"`
	Type    string `json:"type"`
	Payload string `json:"payload"`
}

// SampleMessage returns the message that registers the records. It cannot carry their expiry.
func SampleMessage(records []Record) ([]byte, error) {
	payload, err := json.Marshal(Map(records), json.Deterministic(true))
	if err != nil {
		return nil, err
	}
	return json.Marshal(Message{Version: formatVersion, Type: "sample", Payload: base64.StdEncoding.EncodeToString(payload)})
}

// ParseMessage reads a message of any type.
func ParseMessage(text []byte) (Message, error) {
	m := Message{Version: formatVersion}
	if err := input.JSON(text, &m); err != nil {
		return Message{}, err
	}
	switch {
	case m.Version != formatVersion:
		return Message{}, fmt.Errorf("the message has version %.20q, and only %s is known", m.Version, formatVersion)
	case m.Type == "" || m.Payload == "":
		return Message{}, errors.New("the message needs a type and a payload")
	}
	return m, nil
}
