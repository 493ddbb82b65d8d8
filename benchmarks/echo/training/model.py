"""The suppressor's network in PyTorch. suppressor/network.py refuses weights of other shapes."""

import torch
from torch import nn
from torch.nn.functional import pad

BANDS, CUES, DETAILS = 32, 40, 16
SEEN, TOLD, ADVICE, OVERALL, UNITS, JUDGED, FINE = 48, 4, 8, 96, 64, 24, 24
HEADROOM = 1.05


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.see = nn.Linear(CUES, SEEN, bias=False)
        self.place = nn.Parameter(torch.zeros(BANDS, SEEN))
        self.overall = nn.LSTM(BANDS * TOLD + SEEN, OVERALL)
        self.advise = nn.Linear(OVERALL, BANDS * ADVICE, bias=False)
        self.broadcast = nn.Linear(OVERALL, ADVICE)
        self.band = nn.LSTM(SEEN + 2 * TOLD + ADVICE, UNITS)
        self.judge, self.decide = nn.Linear(UNITS, JUDGED), nn.Linear(JUDGED, 2)
        self.brief = nn.Linear(JUDGED, FINE)
        self.inspect = nn.Linear(DETAILS, FINE, bias=False)
        self.refine = nn.Linear(FINE, 2, bias=False)

    def forward(self, cues, details, triangles, memory):
        """Returns both gains, for the bands and then for the bins, and the new memory.

        cues: (frames, calls, bands, cues). details: (frames, calls, bins, details).
        triangles: (calls, bins, bands), each band's share in a bin.
        """
        frames, calls = cues.shape[:2]
        seen = (self.see(cues) + self.place).relu_()
        told = seen[..., :TOLD].contiguous()
        overall, first = self.overall(torch.cat((told.flatten(2), seen.mean(2)), -1), memory[:2])
        advice = self.advise(overall).view(frames, calls, BANDS, ADVICE)
        advice = advice + self.broadcast(overall)[:, :, None]
        edged = pad(told, (0, 0, 1, 1))
        news = torch.cat((seen, edged[:, :, :-2], edged[:, :, 2:], advice), -1)
        states, second = self.band(news.flatten(1, 2), memory[2:])
        judged = self.judge(states).relu_().view(frames, calls, BANDS, JUDGED)
        between = triangles @ judged
        fine = self.refine((self.brief(between) + self.inspect(details)).relu_())
        verdicts = torch.cat((self.decide(judged), self.decide(between) + fine), 2)
        echo, noise = (HEADROOM * verdicts.float().sigmoid()).movedim(-1, 0).contiguous()
        return echo, noise, (*first, *second)


def blank_memory(calls: int) -> tuple:
    return (*torch.zeros(2, 1, calls, OVERALL), *torch.zeros(2, 1, calls * BANDS, UNITS))
